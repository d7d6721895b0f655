"""What happens before and after a solve: a change to a target's coordinates, the choice of a factor
by cross-validation, nonlinear shrinkage, and the scales that depend on the data's own coordinates.
`fit.py` is the entry.

The code is written once, for whole batches. It runs on NumPy or on JAX, as its argument `backend`
decides. `_backends/protocol.py` states the shapes of its arrays.
"""
