"""The result of `solve`, with its methods for new rows and its serialisation."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import _distribution
from ._inputs.arrays import AnyArray
from ._inputs.checks import NAN_POLICIES, can_broadcast, check_choice
from ._inputs.conversion import ArrayReader, as_numeric
from ._linalg import distances
from ._process import as_numpy, shutdown_guard
from ._runtime import host
from ._status import Status
from ._types import ArrayLike, NanPolicy, WhiteningMethod

_PICKLE_FORMAT = 2


class History(NamedTuple):
    """The objective and the residual at each step of a solve.

    Entry k describes the iterate after step k + 1. Entries after the last step are NaN.
    """

    f: Array
    residual: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The estimate and its certificate: a pytree of arrays, each with the batch's axes.

    Attributes:
        Q: the estimate, exactly Hermitian.
        Q_inv: its inverse or pseudo-inverse, exactly Hermitian.
        whitener: the lower-triangular W with W Q Wᴴ = I. It stays accurate where Q is too
            ill-conditioned to factor. At a rank r below p it is not triangular, and has p − r
            zero rows.
        location: the centre that was used.
        shrinkage: the shrinkage factor that was used.
        f: the family's objective. Tyler's is the paper's, on unit-length rows.
        residual: an upper bound on ‖I − W T(Q) Wᴴ‖₂, where Q = T(Q) is the estimating equation.
        num_steps: the number of steps that the solver took.
        status: an int32 with the values of `Status`.
        history: None, or arrays `f` and `residual` with one entry for each step.
        df: None, or the degrees of freedom of `StudentT`.
        rank: None, or the rank of the fit if `rank` was given.
    """

    Q: Array
    Q_inv: Array
    whitener: Array
    location: Array
    shrinkage: Array
    f: Array
    residual: Array
    num_steps: Array
    status: Array
    history: History | None
    df: Array | None = None
    rank: Array | None = None

    @property
    def converged(self) -> Array:
        """Whether the residual is certified to be at most `tol`."""
        return is_converged(self.status)

    def whiten(self, X: ArrayLike, method: WhiteningMethod = "cholesky") -> Array:
        """Return W(x − location) for each row x of X, (..., m, p), or for one row (p,).

        Args:
            X: the rows. Their leading axes broadcast against the fit's batch.
            method: `"cholesky"` for W = `whitener`, or `"zca"` for the Hermitian W = Q^(−1/2),
                which keeps each output as near to its own column as whitening can.
        """
        return self._apply_to_rows(distances.whiten, as_numeric(X, "X"), method)

    def mahalanobis(self, X: ArrayLike, nan_policy: NanPolicy | None = None) -> Array:
        """Return the squared Mahalanobis distance of each row of X.

        Args:
            X: rows, as in `whiten`.
            nan_policy: what an incomplete row gets. With None or `"omit"` it is NaN, with
                `"marginalize"` the distance in its observed coordinates, and `"raise"` refuses it.
        """
        if nan_policy is not None:
            check_choice(nan_policy, "nan_policy", NAN_POLICIES, " or None")
        remedy = 'Pass nan_policy="omit" to give those rows NaN.'
        if self.rank is None:
            remedy = 'Pass nan_policy="marginalize" to use the other entries.'
        rows = ArrayReader(None if nan_policy in ("omit", "marginalize") else remedy).read(X, "X")
        if nan_policy == "marginalize":
            self._check_full_rank()
            return self._apply_to_rows(distances.marginal_squared_distances, rows)
        is_checked = nan_policy == "raise" and not isinstance(rows, jax.core.Tracer)
        if is_checked and np.isnan(as_numpy(rows)).any():
            raise ValueError(f"X has NaN. {remedy}")
        return self._apply_to_rows(distances.squared_distances, rows, self.rank is None)

    def impute(self, X: ArrayLike) -> Array:
        """Return X with each missing entry replaced by its mean, given the rest of its row."""
        self._check_full_rank()
        return self._apply_to_rows(distances.impute, ArrayReader(None).read(X, "X"))

    def log_prob(self, X: ArrayLike, df: ArrayLike | None = None) -> Array:
        """Return each row's log density under the t distribution with this `location` and `Q`.

        Q is taken as it stands, at the scale that `normalize` gave it. For a fit of lower rank this
        is the density of the row's projection onto the fit's subspace.

        Args:
            X: rows, as in `whiten`. One with NaN or infinity gets NaN.
            df: the degrees of freedom, for all members or for each, or `inf` for the normal
                distribution. None is the fit's own, which only `StudentT` has.

        Example:
            >>> import tyler_jax as tj
            >>> X = tj.datasets.student_t(0, n=500, p=3)
            >>> fit = tj.solve(X, family=tj.StudentT("auto"), location="joint")
            >>> bool(fit.log_prob(X).mean() > fit.log_prob(X, df=30).mean())
            True
        """
        degrees = _distribution.checked_df(df, self.df, self.location.shape[:-1])
        rows = as_numeric(X, "X")
        Z = self._apply_to_rows(distances.whiten, rows)
        with shutdown_guard:
            return _distribution.log_prob(
                Z, self.whitener, degrees, triangular=self.rank is None, one_row=rows.ndim == 1
            )

    def sample(
        self, key: Array, shape: int | Sequence[int] = (), df: ArrayLike | None = None
    ) -> Array:
        """Draw from the distribution of `log_prob`, in the shape (*shape, *batch, p).

        The draws are differentiable with respect to the fit and to `df`.

        Args:
            key: a JAX random key.
            shape: the number or the shape of the draws from each member of the batch.
            df: as in `log_prob`.
        """
        degrees = _distribution.checked_df(df, self.df, self.location.shape[:-1])
        Q = None if self.rank is None else self.Q
        with shutdown_guard:
            return _distribution.sample(key, shape, self.location, self.whitener, Q, degrees)

    def _check_full_rank(self) -> None:
        if self.rank is not None:
            raise ValueError("Missing entries need a fit of full rank. Solve without `rank`.")

    def _apply_to_rows(
        self, function: Callable[..., Array], rows: AnyArray, *options: object
    ) -> Array:
        """Check the number of columns, and call `function(rows, location, whitener, *options)`."""
        check_rows(rows, self.location)
        fit = self.location, self.whitener, *options
        with shutdown_guard:
            return function(rows, *fit)

    def __repr__(self) -> str:
        if not isinstance(self.Q, jax.Array | np.ndarray):
            return f"Result(Q={self.Q!r}, ...)"
        outcome = summary(self.status, self.num_steps, self.residual)
        return f"Result(Q={self.Q.dtype}{list(self.Q.shape)}, {outcome})"

    def __getstate__(self) -> dict[str, object]:
        # NumPy arrays keep their 64 bits in a process where JAX is in 32.
        fields = {**vars(self), "history": self.history and tuple(self.history)}
        return {"format": _PICKLE_FORMAT, "fields": jax.tree.map(as_numpy, fields)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _PICKLE_FORMAT:
            raise ValueError("This Result was saved by a newer tyler_jax. Upgrade to open it.")

        fields: dict[str, Any] = {"df": None, "rank": None}  # Format 1 has neither.
        fields |= jax.tree.map(host.restored, state["fields"])
        vars(self).update(fields, history=fields["history"] and History(*fields["history"]))


def is_converged(status: Array) -> Array:
    """Tell which statuses are `Status.CONVERGED`."""
    # On a CPU, NumPy answers without compiling, unless it would have to wait for the solve.
    place = host.placement_of([status])
    if place is not None and place.is_cpu and getattr(status, "is_ready", lambda: True)():
        return place.put(np.asarray(as_numpy(status) == 0))
    return jnp.logical_not(status)


def check_rows(rows: AnyArray, location: AnyArray) -> None:
    """Raise unless the rows' shape suits a fit, or a batch of fits, with this location."""
    batch, p = location.shape[:-1], location.shape[-1]
    if rows.shape[-1:] != (p,):
        raise ValueError(f"X must have {p} columns, as in the fit; got shape {rows.shape}.")
    if not can_broadcast(rows.shape[:-2], batch):
        raise ValueError(
            f"X must have shape (..., m, {p}), with leading axes that broadcast against the "
            f"fit's batch {batch}; got {rows.shape}. Move the rows to axis -2."
        )


def summary(status: Array, num_steps: Array, residual: Array) -> str:
    """Describe how a solve or a batch of solves ended, for a `repr`."""
    parts = (status, num_steps, residual)
    if any(isinstance(part, jax.core.Tracer) for part in parts):
        return "traced"
    if status.ndim and not host.is_local(parts):
        return "on several hosts"
    code, steps, bound = map(as_numpy, parts)
    if code.ndim:
        return f"converged={np.sum(code == 0)} of {code.size}"
    return f"status={Status(int(code)).name}, num_steps={steps}, residual={bound:.1e}"


jax.export.register_namedtuple_serialization(History, serialized_name="tyler_jax.History")
jax.export.register_pytree_node_serialization(
    Result,
    serialized_name="tyler_jax.Result",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: (),
)
