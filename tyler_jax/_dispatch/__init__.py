"""Check the arguments of a solve, and choose the code that runs it: the kernel, NumPy or JAX."""
