"""PyTorch, JAX and Dask, each around the engine's one call.

Each is imported when its arrays first appear.
"""

from ._dispatch import compilable, dispatch, register_operators
from ._hosted import Hosted
