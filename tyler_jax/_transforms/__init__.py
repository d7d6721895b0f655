"""What is written once around a solve: a target's coordinates, the nonlinear step, the scale.

The code takes whole batches. Its argument `backend` is one of two modules with the same functions:
`eager`, which is NumPy and compiles nothing, or `staged`, which is JAX. Numbers for each row have
the shape (..., n, 1), and for each column (..., 1, p). An augmented assignment such as `Z -= c`
saves NumPy a copy of the data, and is only ever applied to arrays that were made here.
"""
