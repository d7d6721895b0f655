"""Check the values of one problem's inputs, and put them in the form that the equations take."""

from typing import Generic, NamedTuple

from .._backends import A, Backend
from .._backends.generic import row_lengths, safe_divide
from .._core.options import Options
from .._inputs.checks import Inputs
from .._linalg.dense import abs2
from .._problem import ModelSpec, reals_per_entry
from .._shrinkage import effective_rows, factor_from_excess


class WideProblem(NamedTuple, Generic[A]):
    """The data and the parameters of the estimating equations."""

    spec: ModelSpec
    p: int
    rows: A
    """The rows less the initial location, each times its factor `s`. They may be in the data's p
    coordinates, or in an orthonormal basis of their span."""
    s: A
    """The factor 1/max(‖x‖, floor) that keeps a row's square within range. The weights u and the
    distances d are those of the rows so scaled."""
    weights: A
    """The weights as given, with 0 for a row that is left out."""
    shrinkage: A | None
    """The factor ρ, or None if it changes with the location."""
    constants: A
    """The result of the family's `constants`, or 0 if it has no given parameter."""

    @property
    def reals(self) -> int:
        """The number of real numbers in an entry."""
        return reals_per_entry(self.rows)

    @property
    def has_tyler_location(self) -> bool:
        """Whether the location is Tyler's joint one, which may end on a row."""
        return self.spec.joint and self.spec.family.scale_free


def usable_rows(backend: Backend[A], options: Options, inputs: Inputs[A]) -> tuple[A, A, A]:
    """Return X and the weights with 0 for each row that is left out, and whether all is valid."""
    xp, X = backend.xp, inputs.X
    given = xp.ones(len(X), X.real.dtype) if inputs.weights is None else inputs.weights
    valid = (given >= 0) & (given < xp.inf)
    finite = xp.isfinite(X).all(1)
    omitted = options.nan_policy == "omit" and ~xp.isinf(X).any(1)
    weights = xp.where(valid & finite, given, 0)
    valid = (valid & (finite | omitted | (given == 0))).all()
    if inputs.shrinkage is not None:
        valid &= (inputs.shrinkage >= 0) & (inputs.shrinkage <= 1)
    if inputs.parameter is not None:
        valid &= options.family.allows(inputs.parameter)
    return xp.where(weights[:, None] > 0, X, 0), weights, valid


def normalized(backend: Backend[A], weights: A) -> A:
    """Scale the weights to sum to 1, with no overflow."""
    relative = safe_divide(backend, weights, backend.stop_gradient(weights.max()))
    return safe_divide(backend, relative, relative.sum())


def lower_median(backend: Backend[A], values: A, counted: A) -> A:
    """Return the lower median of those values that are counted, or 0 if none is."""
    return backend.middle_values(values[:, None], None, counted[:, None])[0][0, 0]


def row_factors(backend: Backend[A], spec: ModelSpec, offsets: A) -> A:
    """Return the factor s for each centred row, which brings a long row to length 1.

    Tyler's estimator about a fixed location lengthens short rows too. Elsewhere that could
    overflow, once the location moves or a weight function sees the true length.
    """
    xp, lengths = backend.xp, row_lengths(backend, offsets)[:, 0]
    tiny = xp.finfo(lengths.dtype).tiny
    least: A | float = 1.0
    if spec.family.scale_free:
        least = lower_median(backend, lengths, lengths > 0) if spec.joint else 0.0
    lengths = xp.maximum(lengths, least)
    return 1 / xp.clip(xp.where(lengths > 0, lengths, 1), tiny, 1 / tiny)


def build_problem(
    backend: Backend[A], spec: ModelSpec, inputs: Inputs[A], rows: A, s: A, weights: A
) -> WideProblem[A]:
    """Return the problem for the scaled, centred `rows`. `inputs` gives p and the parameters."""
    xp, p, family, parameter = backend.xp, inputs.X.shape[1], spec.family, inputs.parameter
    constants = xp.zeros((), s.dtype)
    if parameter is not None:
        # An invalid parameter is reported by the status. Until then any valid one will do.
        parameter = xp.where(family.allows(parameter), parameter, 0.5)
        constants = family.constants(parameter, reals_per_entry(rows) * p, backend)
    if family.scale_free and not spec.joint:  # A row at the location has no direction.
        weights = xp.where(rows.any(1), weights, 0)
    problem = WideProblem(spec, p, rows, s, weights, inputs.shrinkage, constants)
    if spec.automatic_shrinkage and not problem.has_tyler_location:
        return problem._replace(shrinkage=automatic_factor(backend, problem, rows, weights))
    return problem


def automatic_factor(backend: Backend[A], problem: WideProblem[A], rows: A, weights: A) -> A:
    """Return the factor for `shrinkage="auto"`, from the cosines between the centred rows."""
    p, lengths = problem.p, row_lengths(backend, rows)
    units = rows * safe_divide(backend, 1, lengths)
    weights = backend.xp.where(lengths[:, 0] > 0, weights, 0)
    c = p * normalized(backend, weights)
    squared_cosines = abs2(backend.mm(units, units.conj().T))
    excess = (backend.mm(squared_cosines, c) * c).sum() - p
    circular = problem.spec.target_given and problem.reals == 2
    return factor_from_excess(backend, excess, effective_rows(backend, weights), p, circular)
