"""What `solve` returns."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._arrays import as_numeric
from ._linalg.dense import abs2, mm
from ._status import Status

_PICKLE_FORMAT = 1


class History(NamedTuple):
    """Entry k describes the iterate after step k + 1. Entries after the last step are NaN."""

    f: Array
    residual: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The estimate and its certificate: a pytree of arrays, each with the batch axes of X.

    Attributes:
        Q: the estimate, exactly Hermitian.
        Q_inv: its inverse, exactly Hermitian.
        whitener: the lower-triangular W with W Q Wᴴ = I. It stays accurate where Q is too
            ill-conditioned to factor.
        location: the centre that was used.
        shrinkage: the factor that was used.
        f: the paper's objective at Q, on unit-length rows.
        residual: an upper bound on ‖I − W T(Q) Wᴴ‖₂.
        num_steps: the solver's steps.
        status: an int32 with the values of `Status`.
        history: None, or arrays `f` and `residual` with an entry a step.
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

    @property
    def converged(self) -> Array:
        """Whether the residual is certified to be at most `tol`."""
        return jnp.logical_not(self.status)

    def whiten(self, X: Any) -> Array:
        """Return W(x − location) for each row x of X, (..., m, p), or for one row (p,)."""
        rows = jnp.asarray(as_numeric(X, "X"))
        p = self.location.shape[-1]
        if rows.shape[-1:] != (p,):
            raise ValueError(f"X must have {p} columns, as in the fit; got shape {rows.shape}.")
        if rows.ndim == 1:
            return self.whiten(rows[None])[..., 0, :]
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return mm(rows - self.location[..., None, :], jnp.swapaxes(self.whitener, -1, -2))

    def mahalanobis(self, X: Any) -> Array:
        """Return the squared Mahalanobis distance of each row of X."""
        return abs2(self.whiten(X)).sum(-1)

    def __repr__(self) -> str:
        if not isinstance(self.Q, jax.Array | np.ndarray):
            return f"Result(Q={self.Q!r}, ...)"
        head = f"Result(Q={self.Q.dtype}{list(self.Q.shape)}"
        parts = (self.status, self.num_steps, self.residual)
        if any(isinstance(part, jax.core.Tracer) for part in parts):
            return f"{head}, traced)"
        local = all(getattr(part, "is_fully_addressable", True) for part in parts)
        if self.status.ndim and not local:
            return f"{head}, on several hosts)"
        status, steps, residual = map(np.asarray, parts)
        if status.ndim:
            return f"{head}, converged={np.sum(status == 0)} of {status.size})"
        name = Status(int(status)).name
        return f"{head}, status={name}, num_steps={steps}, residual={residual:.1e})"

    def __getstate__(self) -> dict[str, Any]:
        # NumPy arrays keep their 64 bits in a process where JAX is in 32.
        fields = {**vars(self), "history": self.history and tuple(self.history)}
        return {"format": _PICKLE_FORMAT, "fields": jax.tree.map(np.asarray, fields)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _PICKLE_FORMAT:
            raise ValueError("This Result was saved by a newer tyler_jax. Upgrade to open it.")

        def restore(a: np.ndarray) -> Array | np.ndarray:
            return jnp.asarray(a) if jax.dtypes.canonicalize_dtype(a.dtype) == a.dtype else a

        fields = jax.tree.map(restore, state["fields"])
        vars(self).update(fields, history=fields["history"] and History(*fields["history"]))
