"""Parts of a solve, run alone, to show how fast it could be if the rest were free."""

import jax
import jax.numpy as jnp

import tyler_jax as tj
from tyler_jax._chunks import chunked
from tyler_jax._linalg import factor, passes

# A result enters the next pass at this scale, so that XLA cannot drop or hoist it.
_TRACE = 1e-30


@jax.jit
def products(X: jax.Array, count: int) -> jax.Array:
    """Run only the two 64-bit products of each pass, with nothing between them."""

    def one(_: int, W: jax.Array) -> jax.Array:
        Z = jnp.einsum("...jk,...ik->...ji", W, X, precision="highest")
        return W + _TRACE * jnp.matmul(Z, Z.mT, precision="highest")

    p = X.shape[-1]
    return jax.lax.fori_loop(0, count, one, jnp.broadcast_to(jnp.eye(p), (*X.shape[:-2], p, p)))


@jax.jit
def bare_steps(X: jax.Array, count: int) -> jax.Array:
    """Run a start and `count` of the library's 64-bit passes, with a factorisation before each.

    That is Tyler's iteration with no unit rows, checks, mixing, certificate or result.
    """

    def one(X: jax.Array) -> jax.Array:
        n, p = X.shape
        c = jnp.full(n, p / n)

        def step(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            W = factor.whiten(*carry)
            return passes.tyler_map(X, c, W)[0], W

        return jax.lax.fori_loop(0, count, step, (passes.gram(X, c), jnp.eye(p)))[0]

    return one(X) if X.ndim == 2 else jax.vmap(chunked(one, X[0].nbytes))(X)


@jax.jit
def gafw_products(X: jax.Array, steps: int) -> jax.Array:
    """Run only the thin products of GAFW's steps, and the one pass of a certificate."""
    n, p = X.shape
    solver, c = tj.GAFW(), jnp.full(n, p / n)
    directions, block = solver._sizes(p)

    def step(_: int, V: jax.Array) -> jax.Array:
        for _ in range(solver.products_per_step(p) // block):
            V = V.at[:, :block].add(_TRACE * passes.gram_times(X, c, V[:, :block]))
        return V + _TRACE * passes.project(V, X).max(1)

    V = jax.lax.fori_loop(0, steps, step, jnp.ones((p, directions)))
    return passes.tyler_map(X, c, jnp.eye(p) + _TRACE * V[0, 0])[0]
