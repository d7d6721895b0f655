"""The solve for a shrunk fit to more columns than rows, in the span of the rows.

Every such estimate is Q = αI + Σ bᵢ xᵢxᵢᴴ, so the unknowns are the n rows' weights and not a p x p
matrix. A step costs O(n³), and the dense matrices are formed once, in O(np²). `pipeline.py` is the
entry.

The code takes one problem, with no batch axes. It runs on NumPy or on JAX, as its argument
`backend` decides. Only `derivative.py` and `rounds.py` need JAX.
"""
