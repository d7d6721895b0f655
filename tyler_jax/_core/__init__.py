"""The solve of one data matrix as a JAX program, and its derivative. `pipeline.py` is the entry.

This program defines the result. The C++ kernel in `_cpu/` must agree with it.
"""
