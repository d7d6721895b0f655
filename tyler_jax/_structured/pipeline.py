"""The stages of a structured solve for one data matrix: location, iteration and scale."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _thresholds as shared
from .._backends import jax_backend
from .._core import progress
from .._core.derivative import DIFFERENTIABLE_RESIDUAL
from .._core.options import Limits
from .._dispatch.solve_primitives import SpatialMedian
from .._families import Family
from .._inputs.checks import Inputs
from .._linalg.dense import abs2, epsilon
from .._linalg.elementary import divide
from .._linalg.krylov import ravel_as_real
from .._linalg.rows import normalize_weights, safe_reciprocal
from .._normalization import det_scale, median_distance_ratio
from .._problem import reals_per_entry, row_weights
from .._runtime.branching import tree_where
from .._status import Status, first_matching_status
from .._transforms.scale import are_outlying
from .._types import LocationName, Normalize
from . import lbfgs, median
from .derivative import Solution, differentiable, flat_preconditioner
from .objective import AuxiliaryParams, Objective, ObjectiveValue, Rows, centred_rows
from .result import StructuredResult
from .structure import Structure

# Up to this p the spatial median is that of `solve`, by Newton's method, which is also accurate for
# nearly collinear rows.
_MAX_NEWTON_COLUMNS = 32
_SUM_ROUNDING = 16  # The allowance for the sums over the rows, in multiples of eps.


class _State(NamedTuple):
    """What an evaluation leaves for the next one, and for the fit."""

    auxiliary: AuxiliaryParams
    location_move: Any
    """The next step of a joint location, or None."""
    distances: Array


@dataclasses.dataclass(frozen=True)
class StructuredSolve:
    """One problem's solve, as a function of its arrays. Equal ones share a compiled program."""

    structure: Structure[Any, Any]
    family: type[Family]
    location: LocationName | None
    automatic_df: bool
    normalize: Normalize | None
    progress: bool
    newton_median: SpatialMedian

    @jax_backend.ignore_float_errors()
    def __call__(
        self, inputs: Inputs[Array], tol: Array, max_steps: Array, seed: Array
    ) -> StructuredResult:
        """Solve. `inputs.init` is None, or the parameters of an earlier fit as one row."""
        inputs, is_valid = self._validated(inputs)
        centre, median_status = self._centre(inputs, tol)
        inputs = inputs._replace(location=centre)
        limits = Limits(tol, jnp.where(is_valid, max_steps, 1))
        solution, residual, steps, status = self._iterate(
            *lax.stop_gradient((inputs, limits)), seed
        )
        status = jnp.where(is_valid, jnp.maximum(status, median_status), Status.INVALID_INPUT.value)
        failed = status >= Status.NO_SOLUTION.value
        if self.progress:
            progress.show(steps, residual, tol, last=True)

        # The NaN of a failed member must not reach the gradient of the rest of a batch.
        inputs = inputs.without_start()
        inputs = tree_where(failed, lax.stop_gradient(inputs), inputs)
        trusted = ~failed & (residual <= jnp.maximum(tol, DIFFERENTIABLE_RESIDUAL))
        solution = differentiable(self.structure, self._equations, solution, inputs, trusted)
        parameters = self.structure.to_parameters(solution.variables, inputs.X)
        parameters = self.structure.scaled(parameters, self._scale(parameters, solution, inputs))
        variances = self.structure.variances(parameters)
        is_representable = (jnp.isfinite(variances) & jnp.isfinite(1 / variances)).all()
        is_representable &= jnp.isfinite(self.structure.log_det(parameters))
        status = first_matching_status(
            (~failed & ~is_representable, Status.INVALID_INPUT), otherwise=status
        )

        def nan_if_failed(a: Any) -> Any:
            return jax.tree.map(
                lambda a: jax_backend.nan_if(status >= Status.NO_SOLUTION.value, a), a
            )

        location, _, df = solution.auxiliary
        location = centre if location is None else location
        return StructuredResult(
            structure=self.structure,
            parameters=nan_if_failed(parameters),
            location=jnp.zeros_like(inputs.X[0]) if location is None else location,
            df=(inputs.parameter if df is None else nan_if_failed(df))
            if self.family.has_df
            else None,
            f=nan_if_failed(solution.f),
            residual=nan_if_failed(residual),
            num_steps=steps,
            status=status,
        )

    def _validated(self, inputs: Inputs[Array]) -> tuple[Inputs[Array], Array]:
        """Return the inputs with finite rows and weights that sum to 1, and their validity."""
        w = row_weights(inputs) if inputs.weights is None else inputs.weights
        is_finite = jnp.isfinite(inputs.X).all(1)
        checks = [(w >= 0) & (w < jnp.inf) & (is_finite | (w == 0))]
        checks += [jnp.isfinite(a) for a in (inputs.location, inputs.init) if a is not None]
        if inputs.shrinkage is not None:
            checks.append((inputs.shrinkage >= 0) & (inputs.shrinkage <= 1))
        if inputs.parameter is not None:
            checks.append(self.family.allows(inputs.parameter))
        X, w = jnp.where(is_finite[:, None], inputs.X, 0), jnp.where(is_finite, w, 0)
        is_valid = jnp.stack([check.all() for check in checks]).all()
        return inputs._replace(X=X, weights=normalize_weights(w)), is_valid

    def _centre(self, inputs: Inputs[Array], tol: Array) -> tuple[Array | None, Array]:
        """Return the location, or the start of a joint one, and the median's status."""
        X, w, converged = inputs.X, row_weights(inputs), jnp.int32(Status.CONVERGED)
        if self.location is None:
            return inputs.location, converged
        if self.location == "mean":
            return median.exact_mean(X, w), converged
        if inputs.init_location is not None:
            return inputs.init_location, converged
        if is_start := self.location == "joint":
            X, w, tol = lax.stop_gradient((X, w, jnp.maximum(tol, shared.INITIAL_LOCATION_TOL)))
        if X.shape[1] <= _MAX_NEWTON_COLUMNS:
            mu, status = self.newton_median(Inputs(X, weights=w), tol)
        else:
            mu, status = median.spatial_median(X, w, tol)
        return mu, converged if is_start else jnp.minimum(status, Status.STALLED.value)

    def _rows(self, inputs: Inputs[Array], location: Array | None = None) -> Rows:
        location = inputs.location if location is None else location
        return centred_rows(inputs.X, row_weights(inputs), location, self.family.scale_free)

    def _objective(self, inputs: Inputs[Array]) -> Objective:
        given, X = (inputs.parameter, inputs.shrinkage), inputs.X
        return Objective(self.structure, self.family, *given, X.shape[1], reals_per_entry(X))

    def _equations(
        self,
        inputs: Inputs[Array],
        variables: Any,
        auxiliary: AuxiliaryParams,
        log_det: Array | None,
    ) -> ObjectiveValue:
        rows = self._rows(inputs, auxiliary.location)
        return self._objective(inputs).evaluate(variables, auxiliary, rows, log_det=log_det)

    def _iterate(
        self, inputs: Inputs[Array], limits: Limits[Array], seed: Array
    ) -> tuple[Solution, Array, Array, Array]:
        """Return the solution, its residual, the number of steps and the status."""
        structure, objective, rows = self.structure, self._objective(inputs), self._rows(inputs)
        joint, zero = self.location == "joint", jnp.zeros_like(limits.tol)
        rho = zero if inputs.shrinkage is None else inputs.shrinkage
        if inputs.init is None:
            variables = structure.start(
                rows.X, jnp.where(rows.sizes > 0, rows.w, 0), rho, jax.random.key(seed)
            )
        else:
            parameters = _unpacked(structure, inputs.init[0], objective.p)
            factor = lax.rsqrt(structure.variances(parameters).real.max())
            variables = structure.to_variables(structure.scaled(parameters, factor))
        x, unravel = ravel_as_real(variables)
        df = zero + shared.INITIAL_DF if inputs.init_df is None else inputs.init_df
        auxiliary = AuxiliaryParams(
            location=inputs.location if joint else None,
            scale=None if self.family.scale_free else zero,
            df=jnp.clip(df, 1, shared.MAX_DF) if self.automatic_df else None,
        )

        def evaluate(
            x: Array, state: _State, moves_location: Array
        ) -> tuple[lbfgs.Point, Callable[[Array], Array]]:
            auxiliary, centred = state.auxiliary, rows
            if auxiliary.location is not None:
                location = auxiliary.location + jnp.where(moves_location, state.location_move, 0)
                auxiliary = auxiliary._replace(location=location)
                centred = self._rows(inputs, location)
            value = objective.evaluate(unravel(x), auxiliary, centred, limits.tol)
            error = epsilon(x) * (
                value.gradient.error_in_eps + _SUM_ROUNDING + self.family.rounding_allowance
            )
            root, root_transposed = flat_preconditioner(value, x, unravel)
            point = lbfgs.Point(
                x=x,
                state=_State(value.auxiliary, value.moves.location, value.distances),
                f=value.f,
                f_error=value.f_error,
                gradient=ravel_as_real(value.gradient.value)[0],
                residual=value.residual + error,
                residual_error=error,
                is_degenerate=value.is_degenerate,
            )
            return point, lambda gradient: root(root_transposed(gradient))

        state = _State(auxiliary, jax.tree.map(jnp.zeros_like, auxiliary.location), rows.sizes)
        exists = self._may_exist(inputs, rows, rho)
        limits = limits._replace(max_steps=jnp.where(exists, limits.max_steps, 1))
        point, steps, status = lbfgs.minimize(evaluate, x, state, limits, joint, self.progress)
        status = jnp.where(exists, status, Status.NO_SOLUTION.value)
        solution = Solution(unravel(point.x), point.state.auxiliary, point.f, point.state.distances)
        return solution, point.residual, steps, status

    def _may_exist(self, inputs: Inputs[Array], rows: Rows, rho: Array) -> Array:
        """Tell whether there are enough rows, and enough shrinkage for the constant columns."""
        usable = ((rows.w > 0) & (rows.sizes > 0)).sum()
        if self.location is not None:  # An estimated centre takes one row.
            usable = jnp.minimum(usable, (row_weights(inputs) > 0).sum() - 1)
        fraction = self.structure.separable_fraction((rows.w[:, None] * abs(rows.X)).sum(0) == 0)
        needed = jnp.where(rho > 0, 1, self.structure.min_rows(rows.X.shape[1]))
        return (usable >= needed) & ((fraction == 0) | (rho > fraction))

    def _scale(self, parameters: Any, solution: Solution, inputs: Inputs[Array]) -> Array:
        """Return the s for which s² times the matrix of the parameters has the scale asked for."""
        X, w, p = inputs.X, row_weights(inputs), inputs.X.shape[1]
        if self.normalize is None:
            return jnp.asarray(solution.auxiliary.scale)
        if self.normalize == "trace":
            return lax.rsqrt(self.structure.variances(parameters).mean())
        if self.normalize == "det":
            return det_scale(-self.structure.log_det(parameters), p)
        columns = solution.distances[:, None], w[:, None]
        size = median_distance_ratio(jax_backend, *columns, p, p, reals_per_entry(X))[0, 0]
        if self.normalize == "gaussian":
            return size
        size = lax.stop_gradient(size)  # In this unit the squares cannot overflow.
        offsets = jnp.where(w[:, None] > 0, divide(X - median.exact_mean(X, w), size), 0)
        ratios = divide((w[:, None] * abs2(offsets)).sum(0), self.structure.variances(parameters))
        counted = (ratios > 0) & ~are_outlying(jax_backend, ratios[None])[0]
        count = counted.sum(dtype=w.dtype)
        return size * jnp.sqrt(jnp.where(counted, ratios, 0).sum() * safe_reciprocal(count))


def _unpacked(structure: Structure[Any, Any], row: Array, p: int) -> Any:
    """Return the parameters whose entries follow each other in this vector."""
    shapes, arrays = structure.parameter_shapes(p), []
    for shape in shapes:
        arrays.append(row[: math.prod(shape)].reshape(shape))
        row = row[math.prod(shape) :]
    return shapes._make(arrays)
