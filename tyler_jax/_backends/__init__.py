"""The array back ends, for code that is written once and runs on NumPy or on JAX.

Such code takes an argument `backend`, which is the module `numpy_backend` or `jax_backend`. NumPy
serves a plain call on a CPU, because it compiles nothing. `Backend` describes what both offer.
"""

from .protocol import A, Backend

__all__ = ["A", "Backend"]
