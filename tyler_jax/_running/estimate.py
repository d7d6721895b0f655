"""The state of a stream, with its methods and its serialisation. Pickles name this module."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .._inputs.arrays import AnyArray, working_dtype
from .._inputs.checks import check_count
from .._linalg import distances
from .._linalg.factor import inverse_cholesky
from .._process import as_numpy, prepare_for_xla, shutdown_guard
from .._runtime import host
from .._runtime.meshes import on_any_mesh
from .._types import ArrayLike, WhiteningMethod
from .arguments import CORE_NDIMS, Arguments, batch_shape, read_arguments, read_fields, read_rows
from .update import update_stream

_PICKLE_FORMAT = 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class RunningEstimate:
    """Tyler's estimator with a joint centre, for rows that arrive in batches.

    It is a pytree of three arrays, so it can be the carry of `lax.scan`. It keeps no rows, and so
    has no certificate: it approaches `solve(X, location="joint", normalize="gaussian")` as rows
    arrive, but solves no equation exactly. To go on from such a fit to n rows, start with
    `RunningEstimate(fit.Q, fit.location, n)`.

    Attributes:
        Q: the scatter matrix (..., p, p), at the `"gaussian"` scale. It is exactly Hermitian, and
            positive definite.
        location: the centre (..., p).
        count: the total weight of the rows seen, less what a half-life has forgotten, as a float.

    Example:
        >>> import tyler_jax as tj
        >>> X = tj.datasets.student_t(0, n=1000, p=5)
        >>> state = tj.RunningEstimate.init(5)
        >>> for batch in X.reshape(20, 50, 5):
        ...     state = state.update(batch)
        >>> float(state.count), state.whiten(X).shape
        (1000.0, (1000, 5))
    """

    Q: Array
    location: Array
    count: Array

    @classmethod
    def init(cls, p: int, dtype: DTypeLike | None = None) -> "RunningEstimate":
        """Return the state before any row: Q = I, the location 0 and the count 0.

        Args:
            p: the number of columns.
            dtype: a real or complex type of 32 or 64 bits. None is JAX's default float.
        """
        check_count(p, "p")
        dtype = jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
        if dtype.char not in "fdFD":
            raise TypeError(
                f"dtype must be float32, float64, complex64 or complex128; got {dtype}. "
                "Rows of other types are cast to it."
            )
        prepare_for_xla()
        count = jnp.zeros((), jnp.finfo(dtype).dtype)
        return cls(jnp.eye(p, dtype=dtype), jnp.zeros(p, dtype), count)

    def update(
        self,
        X: ArrayLike,
        weights: ArrayLike | None = None,
        half_life: ArrayLike | None = None,
        shrinkage: ArrayLike = 0.0,
        axis_name: Hashable | None = None,
    ) -> "RunningEstimate":
        """Return the state after one more batch. The batch axes of all arguments broadcast.

        Args:
            X: rows (..., n, p), the newest last, or one row (p,). They are cast to the type of Q.
            weights: (..., n), not negative, counted in rows. A row of weight 0 is ignored, even if
                it holds NaN.
            half_life: the number of later rows after which a row has half its weight. With None all
                rows count equally.
            shrinkage: a factor in [0, 1] towards the identity, as in `solve`.
            axis_name: an axis of `vmap` or `shard_map`, whose members' rows are joined in order.

        Raises:
            ValueError: a wrong shape, a value out of its range, or NaN or infinity in a row of
                positive weight. Traced values cannot raise. Then a bad row, or one with a bad
                weight, is left out and not counted, and a bad `half_life` or `shrinkage` makes Q
                NaN.
        """
        fields = self.Q, self.location, self.count
        with shutdown_guard:
            prepare_for_xla()
            arguments = read_arguments(fields, X, weights, half_life, shrinkage)
            return RunningEstimate(*_update(arguments, axis_name))

    def whiten(self, X: ArrayLike, method: WhiteningMethod = "cholesky") -> Array:
        """Return W(x − location) for each row x of X, (..., m, p), or for one row (p,).

        W Q Wᴴ = I. W is lower triangular for the method `"cholesky"`, and Hermitian for `"zca"`.
        """
        with shutdown_guard:
            return distances.whiten(*self._rows_and_fit(X), method)

    def mahalanobis(self, X: ArrayLike) -> Array:
        """Return the squared Mahalanobis distance of each row of X, given as in `whiten`."""
        with shutdown_guard:
            return distances.squared_distances(*self._rows_and_fit(X), True)

    def _rows_and_fit(self, X: ArrayLike) -> tuple[AnyArray, AnyArray, Array]:
        """Return the checked rows, the location and the lower-triangular whitener."""
        Q, location = read_fields(self.Q, self.location)
        prepare_for_xla()
        return read_rows(X, Q.shape[-1]), location, _whitener(Q)

    def __repr__(self) -> str:
        if not isinstance(self.Q, jax.Array | np.ndarray):
            return f"RunningEstimate(Q={self.Q!r}, ...)"
        head = f"RunningEstimate(Q={self.Q.dtype}{list(self.Q.shape)}"
        if isinstance(self.count, jax.core.Tracer):
            return f"{head}, traced)"
        if self.count is None or np.ndim(self.count) or not host.is_local([self.count]):
            return f"{head})"
        return f"{head}, count={as_numpy(self.count):.10g})"

    def __getstate__(self) -> dict[str, object]:
        # NumPy arrays keep their 64 bits in a process where JAX is in 32.
        fields = {k: as_numpy(a) if isinstance(a, jax.Array) else a for k, a in vars(self).items()}
        return {"format": _PICKLE_FORMAT, "fields": fields}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _PICKLE_FORMAT:
            raise ValueError(
                "This RunningEstimate was saved by a newer tyler_jax. Upgrade to open it."
            )
        vars(self).update(jax.tree.map(host.restored, state["fields"]))


@functools.partial(jax.jit, static_argnames="axis_name")
def _update(arguments: Arguments, axis_name: Hashable | None) -> tuple[Array, Array, Array]:
    """Broadcast the arrays to one batch shape, and update each stream of the batch."""
    batch, n = batch_shape(arguments), arguments.X.shape[-2]

    def broadcast(a: AnyArray, ndim: int) -> Array:
        return jnp.broadcast_to(a, batch + a.shape[a.ndim - ndim :])

    arrays = Arguments._make(
        None if a is None else broadcast(a, ndim)
        for a, ndim in zip(arguments, CORE_NDIMS, strict=True)
    )
    if n == 0:
        return jnp.asarray(arrays.Q), jnp.asarray(arrays.location), jnp.asarray(arrays.seen)

    def function(X: Array, weights: Array, *others: Any) -> tuple[Array, Array, Array]:
        return update_stream(axis_name, X, jnp.broadcast_to(weights, (n,)), *others)

    for _ in batch:
        function = jax.vmap(function)
    return on_any_mesh(function, *arrays, batch_ndim=len(batch))


@jax.jit
def _whitener(Q: Array) -> Array:
    factorize = jnp.vectorize(lambda Q: inverse_cholesky(Q), signature="(p,p)->(p,p)")
    whitener: Array = on_any_mesh(factorize, Q.astype(working_dtype(Q)), batch_ndim=Q.ndim - 2)
    return whitener


jax.export.register_pytree_node_serialization(
    RunningEstimate,
    serialized_name="tyler_jax.RunningEstimate",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: (),
)
