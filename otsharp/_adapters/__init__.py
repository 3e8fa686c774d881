"""PyTorch, JAX and Dask, each around an `Op`. Each is imported when its arrays first appear."""

from ._dispatch import compilable, dispatch, is_followed, is_watched, register_operators
from ._evaluated import evaluated, hides_a_metric
