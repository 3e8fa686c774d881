"""PyTorch, JAX and Dask, each around the engine's one call.

Each is imported when its arrays first appear.
"""

from ._dispatch import compilable, dispatch, is_followed, register_operators
from ._evaluated import evaluated, hides_a_metric
from ._hosted import Hosted
