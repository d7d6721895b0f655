"""The result of `solve_structured`, with its methods for new rows and its serialisation."""

import dataclasses
import functools
import json
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _distribution
from .._backends import jax_backend
from .._inputs.conversion import as_numeric
from .._linalg.dense import abs2
from .._linalg.distances import subtract_location
from .._process import as_numpy, prepare_for_xla
from .._result import check_rows, is_converged, summary
from .._runtime import host
from .._runtime.meshes import on_any_mesh
from .._status import Status
from .._types import ArrayLike
from .factor import Factor, FactorParameters
from .kronecker import Kronecker, KroneckerParameters
from .structure import Structure
from .toeplitz import Toeplitz, ToeplitzParameters

STRUCTURES = {
    Factor: FactorParameters,
    Kronecker: KroneckerParameters,
    Toeplitz: ToeplitzParameters,
}
"""Each structure, with the type of its parameters."""

_PICKLE_FORMAT = 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class StructuredResult:
    """A structured estimate and its certificate: a pytree of arrays, each with the batch's axes.

    Attributes:
        structure: the structure that was fitted. It is static.
        parameters: a named tuple of `loadings` and `noise`, of `left` and `right`, or of `column`.
        location: the centre that was used.
        df: None, or the degrees of freedom of `StudentT`.
        f: the family's objective, with the shrinkage penalty.
        residual: a bound on the whitened gradient, along the directions that keep the structure.
        num_steps: the number of times that the solver evaluated the objective.
        status: an int32 with the values of `Status`.
    """

    structure: Structure[Any, Any] = dataclasses.field(metadata={"static": True})
    parameters: Any
    location: Array
    df: Array | None
    f: Array
    residual: Array
    num_steps: Array
    status: Array

    @property
    def converged(self) -> Array:
        """Whether the fit is certified to be stationary within its structure, to `tol`."""
        return is_converged(self.status)

    @property
    def Q(self) -> Array:
        """The estimate as a p x p matrix, which is formed each time that it is read."""
        return self._of_parameters(self.structure.matrix)

    @property
    def Q_inv(self) -> Array:
        """The inverse of `Q`, which is formed each time that it is read."""
        return self._of_parameters(self.structure.inverse)

    def whiten(self, X: ArrayLike) -> Array:
        """Return W(x − location) for each row x of X, (..., m, p), or for one row (p,).

        W is some matrix with W Q Wᴴ = I. The leading axes of X broadcast against the fit's batch.
        """
        return self._of_rows(_whitened, as_numeric(X, "X"))

    def mahalanobis(self, X: ArrayLike) -> Array:
        """Return the squared Mahalanobis distance of each row of X. An incomplete row gets NaN."""
        return self._of_rows(_squared_distances, as_numeric(X, "X"))

    def log_prob(self, X: ArrayLike, df: ArrayLike | None = None) -> Array:
        """Return each row's log density under the t distribution with this `location` and `Q`.

        Args:
            X: rows, as in `whiten`.
            df: the degrees of freedom, or `inf` for the normal distribution. None is the fit's own.
        """
        degrees = _distribution.checked_df(df, self.df, self.status.shape)
        return self._of_rows(_log_prob, as_numeric(X, "X"), degrees)

    def sample(
        self, key: Array, shape: int | Sequence[int] = (), df: ArrayLike | None = None
    ) -> Array:
        """Draw from the distribution of `log_prob`, in the shape (*shape, *batch, p)."""
        degrees = _distribution.checked_df(df, self.df, self.status.shape)
        return _distribution.sample_with_root(key, shape, self.location, degrees, _times_root, self)

    def _of_parameters(self, method: Callable[[Any], Array]) -> Array:
        prepare_for_xla()
        matrices: Array = _compiled_for_members(method, self.status.ndim, self.parameters)
        return matrices

    def _of_rows(self, function: Callable[..., Array], X: Any, *others: Any) -> Array:
        """Check and centre the rows, and return `function(rows, self, *others)`, compiled."""
        check_rows(X, self.location)
        prepare_for_xla()
        with jax_backend.ignore_float_errors():
            rows = subtract_location(X[None] if X.ndim == 1 else X, self.location)
        values: Array = _compiled_for_rows(function, X.ndim == 1, rows, self, *others)
        return values

    def __repr__(self) -> str:
        if not isinstance(self.location, jax.Array | np.ndarray):
            return f"StructuredResult({self.structure}, ...)"
        head = f"{self.structure}, location={self.location.dtype}{list(self.location.shape)}"
        return f"StructuredResult({head}, {summary(self.status, self.num_steps, self.residual)})"

    def __getstate__(self) -> dict[str, object]:
        # NumPy arrays keep their 64 bits in a process where JAX is in 32.
        return {"format": _PICKLE_FORMAT, "fields": vars(jax.tree.map(as_numpy, self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _PICKLE_FORMAT:
            raise ValueError("This fit was saved by a newer tyler_jax. Upgrade to open it.")
        vars(self).update(jax.tree.map(host.restored, state["fields"]))


def _for_members(method: Callable[..., Array], batch_ndim: int, *arguments: Any) -> Array:
    """Map a structure's method over the leading axes of its arguments."""
    for _ in range(batch_ndim):
        method = jax.vmap(method)
    with jax_backend.ignore_float_errors():
        return method(*arguments)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled_for_members(method: Callable[..., Array], batch_ndim: int, parameters: Any) -> Array:
    function = functools.partial(_for_members, method, batch_ndim)
    return on_any_mesh(function, parameters, batch_ndim=batch_ndim)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled_for_rows(
    function: Callable[..., Array], one_row: bool, rows: Array, *fit: Any
) -> Array:
    with jax_backend.ignore_float_errors():
        values = on_any_mesh(function, rows, *fit, batch_ndim=rows.ndim - 1)
    return values.squeeze(-2 if function is _whitened else -1) if one_row else values


def _transform(method: Callable[..., Array], fit: StructuredResult, rows: Array) -> Array:
    """Apply a structure's linear map to rows (..., m, p). A row that is not finite gets NaN."""
    batch = jnp.broadcast_shapes(rows.shape[:-2], fit.status.shape)
    parameters = jax.tree.map(
        lambda a: jnp.broadcast_to(a, batch + a.shape[fit.status.ndim :]), fit.parameters
    )
    # Neither a failed fit nor such a row may put NaN in the gradient of a loss that masks it.
    is_finite = jnp.isfinite(rows).all(-1, keepdims=True)
    failed = (fit.status >= Status.NO_SOLUTION.value)[..., None, None]
    rows = jnp.where(is_finite & ~failed, rows, 0)
    return jax_backend.nan_if(~is_finite, _for_members(method, len(batch), parameters, rows))


def _whitened(rows: Array, fit: StructuredResult) -> Array:
    return _transform(fit.structure.whiten, fit, rows)


def _times_root(fit: StructuredResult, rows: Array) -> Array:
    return _transform(fit.structure.unwhiten, fit, rows)


def _squared_distances(rows: Array, fit: StructuredResult) -> Array:
    Z = _whitened(rows, fit)
    return jax_backend.nan_if(jnp.isnan(Z).any(-1), abs2(jnp.where(jnp.isnan(Z), 0, Z)).sum(-1))


def _log_prob(rows: Array, fit: StructuredResult, df: Array) -> Array:
    Z, reals = _whitened(rows, fit), 1 + jnp.iscomplexobj(fit.location)
    log_det = _for_members(fit.structure.log_det, fit.status.ndim, fit.parameters)[..., None]
    p = jnp.full_like(log_det, Z.shape[-1])
    return _distribution.log_density(jax_backend, Z, log_det, p, reals, df)


def _serialized(auxdata: tuple[Any]) -> bytes:
    (structure,) = auxdata
    return json.dumps(
        [type(structure).__name__, vars(structure)], default=lambda a: a.item()
    ).encode()


def _deserialized(data: bytes) -> tuple[Any]:
    name, fields = json.loads(data)
    return ({kind.__name__: kind for kind in STRUCTURES}[name](**fields),)


for _kind in STRUCTURES.values():
    jax.export.register_namedtuple_serialization(
        _kind, serialized_name=f"tyler_jax.{_kind.__name__}"
    )
jax.export.register_pytree_node_serialization(
    StructuredResult,
    serialized_name="tyler_jax.StructuredResult",
    serialize_auxdata=_serialized,
    deserialize_auxdata=_deserialized,
)
