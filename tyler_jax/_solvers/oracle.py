"""The eigenvalue problems of Algorithm 1 of Danon and Garber, by Lanczos without forming ∇f.

Over ‖v‖² = p, FW minimises vᴴ∇f v, AFW maximises |vᴴ∇f v|, and GAFW |vᴴ∇f v| / vᴴQ⁻¹v.

As in section 2.1 of the paper, a product with the gradient costs O(np + p²). It comes from the rows
yᵢ = Q⁻¹xᵢ of Y, their weights cᵢ and their squared distances dᵢ:

    ∇f v = Q⁻¹v − Σ cᵢ yᵢ (yᵢᴴv) / dᵢ.

All steps but the paper's pass `times_map`, the product with the right side T of Q = T(Q).
The gradient is then Q⁻¹ − Q⁻¹TQ⁻¹, and Y is never read. So XLA can remove their update of Y
from a solve as dead code, where it would add a third to the time.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg import passes
from .._linalg.dense import mm
from .._linalg.lanczos import Operator, RitzPairs, lanczos
from .._linalg.rows import safe_reciprocal
from .frank_wolfe_state import FrankWolfeState


def gradient_pairs(
    state: FrankWolfeState, times_map: Operator | None, c: Array, start: Array, steps: int
) -> RitzPairs:
    """Return Ritz pairs of ∇f, from which FW and AFW pick their direction."""
    weights = c * safe_reciprocal(state.d)

    def gradient_times(V: Array) -> Array:
        if times_map is None:
            return mm(state.Q_inv, V) - passes.gram_times(state.Y, weights, V)
        return mm(state.Q_inv, V - times_map(mm(state.Q_inv, V)))

    return lanczos(gradient_times, start, steps)


def geodesic_pairs(
    state: FrankWolfeState, times_map: Operator | None, c: Array, start: Array, steps: int
) -> RitzPairs:
    """Return Ritz pairs of Q∇f, whose values are vᴴ∇f v / vᴴQ⁻¹v. GAFW picks from these.

    Q∇f is self-adjoint in ⟨a, b⟩ = aᴴQ⁻¹b, so the paper's matrix root is not needed.
    """
    weights = c * safe_reciprocal(state.d)

    def Q_gradient_times(V: Array) -> Array:
        if times_map is None:
            return V - mm(state.Q, passes.gram_times(state.Y, weights, V))
        return V - times_map(mm(state.Q_inv, V))

    return lanczos(Q_gradient_times, start, steps, metric=lambda V: mm(state.Q_inv, V))


def map_operator(X: Array, weights: Array, B: Array | None = None) -> Operator:
    """Return the function V ↦ TV, for T = Σ aᵢ xᵢxᵢᴴ + B with the rows X and the weights aᵢ."""
    return lambda V: passes.gram_times(X, weights, V) + (0 if B is None else mm(B, V))


def best_directions(pairs: RitzPairs, count: int, away_steps: bool) -> Array:
    """Return the `count` best Ritz vectors as columns, in order.

    With away steps the best value is the largest in magnitude, and otherwise the smallest.
    """
    values, vectors = pairs
    return vectors[:, jnp.argsort(-abs(values) if away_steps else values)[:count]]


def random_start(key: Array, p: int, block: int, dtype: np.dtype) -> tuple[Array, Array]:
    """Return the next key, and a (p, block) start for Lanczos with uniform entries in [−1, 1).

    The entries are read from derived keys, as JAX's samplers would use 64-bit integers.
    """
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(p * block + 1, dtype="uint32"))
    words = jax.random.key_data(keys)[1:, 0].reshape(p, block)
    return keys[0], words.astype(dtype) / 2.0**31 - 1
