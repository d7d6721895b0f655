"""The state of the Frank-Wolfe solvers."""

from typing import NamedTuple

from jax import Array


class FrankWolfeState(NamedTuple):
    Q: Array
    Q_inv: Array
    Y: Array
    """(n, p): row i is Q⁻¹xᵢ, for the unit row xᵢ of `problem.X`."""
    f: Array
    d: Array
    """dᵢ = xᵢᴴQ⁻¹xᵢ."""
    v: Array
    """The leading direction of the last step, with ‖v‖² = p."""
    L: Array
    """The paper's vᴴ∇f v / vᴴQ⁻¹v for that step."""
    key: Array
