"""The problem of one member: unit rows, their weights, and what else its equations need."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from ._families import Family, Tyler
from ._inputs import checks, labels
from ._inputs.checks import Inputs
from ._linalg import dense
from ._linalg.dense import identity_like, mm
from ._linalg.factor import inverse_cholesky, invert_lower
from ._linalg.rows import normalize_rows, normalize_weights
from ._process import prepare_for_xla
from ._runtime.meshes import on_any_mesh
from ._runtime.nan_gradients import nan_where
from ._shrinkage import automatic_factor
from ._thresholds import INITIAL_DF
from ._types import LocationEstimator


class AuxiliaryParams(NamedTuple):
    """The unknowns beside Q. None stands for one that is not estimated."""

    location: Any = None
    df: Any = None
    coincident_fraction: Any = None
    """With which the rows at Tyler's joint centre count in the shape."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GeneralProblem:
    """All that goes beyond Tyler's shape of complete rows about a fixed centre."""

    family: type[Family] = dataclasses.field(metadata={"static": True})
    constants: Any
    rows: Array
    """The samples at their own length. They are centred, unless the centre is free."""
    w: Array
    """The rows' shares of the weight."""
    start: AuxiliaryParams
    observed: Array | None
    active: Array | None
    """The coordinates that the rows have. In the others they are 0."""
    target_given: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether there is shrinkage, to a target that takes its size from the data."""
    target_root: Array | None = None
    """The lower-triangular root of a target other than the identity."""


class _ProblemFields(NamedTuple):
    X: Array
    c: Array
    shrinkage: Array | None = None
    model: GeneralProblem | None = None


class Problem(_ProblemFields):
    """The data in the form that solvers take. Build it with `Problem.from_samples`.

    Attributes:
        X: the samples as unit-length rows, (n, p). Zero rows stay zero.
        c: p·wᵢ/Σw for each row, so p/n without weights. It is 0 for a row left out.
        shrinkage: the factor ρ, or None.
        model: None, except where `solve` poses other equations.
    """

    __slots__ = ()

    def __new__(
        cls,
        X: Array,
        c: Array,
        shrinkage: Array | None = None,
        model: GeneralProblem | None = None,
        *,
        rough: Any = None,
    ) -> Self:
        return super().__new__(cls, X, c, shrinkage, model)

    def _replace(self, /, *, rough: Any = None, **members: Any) -> Self:
        return super()._replace(**members)

    @property
    def rough(self) -> None:
        """Always None. Programs may still read and pass it, and it is ignored."""

    @classmethod
    def from_samples(cls, X: Any, weights: Any = None, shrinkage: Any = 0.0) -> "Problem":
        """Build a problem from centred samples (n, p), with no preconditioning.

        `weights` and `shrinkage` are those of `solve`. Invalid values raise `ValueError`;
        under a JAX transformation they make `c`, and so every iterate, NaN.
        """
        prepare_for_xla()
        automatic = checks.is_automatic(shrinkage)
        given = Inputs(X, weights=weights, shrinkage=None if automatic else shrinkage)
        inputs = checks.cast_inputs(checks.check_inputs(labels.aligned(given)))
        if inputs.X.ndim > 2:
            raise ValueError(f"X must have shape (n, p); got {inputs.X.shape}. Use jax.vmap.")
        spec = ModelSpec(automatic_shrinkage=automatic)
        problem, valid = on_any_mesh(
            lambda a: build_problem(a, spec), checks.conform_inputs(inputs)
        )
        if not isinstance(valid, jax.core.Tracer) and not valid:
            narrow = not jax.config.read("jax_enable_x64")
            raise ValueError(
                "The input holds NaN, infinity, a negative weight, or a value out of range. Give "
                f"weights of 0 to skip rows{', or turn on jax_enable_x64' * narrow}."
            )
        return problem._replace(c=problem.c + nan_where(~valid, problem.c))


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelSpec:
    """Which estimating equations to solve. The default is Tyler's, for centred data."""

    family: type[Family] = Tyler
    location: LocationEstimator | None = None
    """How the location is estimated, or None if it is given or the data is centred."""
    automatic_shrinkage: bool = False
    """Whether a formula chooses the shrinkage factor."""
    automatic_df: bool = False
    """Whether the degrees of freedom are estimated."""
    target_given: bool = False
    """Whether the caller gave a target. The rows are then in its coordinates, at a size near 1."""

    @property
    def joint(self) -> bool:
        """Whether the location is an unknown of the equations, beside Q."""
        return self.location == "joint"

    def with_fixed_location(self) -> Self:
        """Return the equations for Q alone, about a given location."""
        return dataclasses.replace(self, location=None)

    def fixes_shrinkage_at_median(self, has_gaps: bool) -> bool:
        """Tell whether a joint fit keeps the automatic factor that it has at the spatial median.

        Only Tyler's estimator on complete rows works the factor out again as the location moves.
        """
        return self.joint and self.automatic_shrinkage and (has_gaps or not self.family.scale_free)


def row_weights(inputs: Inputs) -> Array:
    """Return the weights, with 1 as the default and 0 in place of an invalid one."""
    w = inputs.weights
    if w is None:
        return jnp.ones(len(inputs.X), inputs.X.real.dtype)
    return jnp.where((w >= 0) & (w < jnp.inf), w, 0)


def centred(inputs: Inputs) -> Array:
    X: Array = inputs.X if inputs.location is None else inputs.X - inputs.location[None]
    return X if inputs.observed is None else jnp.where(inputs.observed, X, 0)


def is_complete(observed: Array | None, w: Array) -> Array:
    """Tell whether no row that counts has a gap."""
    return jnp.bool_(True) if observed is None else (observed.all(1) | (w == 0)).all()


def dimension(X: Array, active: Array | None) -> Array:
    """Return p, or the rank, as a real number."""
    return jnp.asarray(X.shape[1] if active is None else active.sum(), X.real.dtype)


def reals_per_entry(X: Array) -> int:
    """Return the number of real coordinates in one of X's."""
    return 2 if jnp.iscomplexobj(X) else 1


def build_problem(
    inputs: Inputs, spec: ModelSpec = ModelSpec(), *, with_model: bool = False
) -> tuple[Problem, Array]:
    """Return the problem of one member, and whether its data is valid."""
    unit, length = normalize_rows(centred(inputs))
    w = row_weights(inputs)
    valid = ~(jnp.isnan(length) & (w > 0)).any()
    if inputs.weights is not None:
        valid &= (w == inputs.weights).all()
    if inputs.shrinkage is not None:
        valid &= (inputs.shrinkage >= 0) & (inputs.shrinkage <= 1)
    if inputs.parameter is not None:
        valid &= spec.family.allows(inputs.parameter)
    directed = jnp.where(length > 0, w, 0)
    problem = Problem(
        unit, dimension(unit, inputs.active) * normalize_weights(directed), inputs.shrinkage
    )
    if spec.automatic_shrinkage:
        problem = problem._replace(shrinkage=_factor(problem, w, inputs, spec))
    plain = spec.family.scale_free and not spec.joint and inputs.observed is None
    if with_model or not plain or (inputs.active is not None and problem.shrinkage is not None):
        finite = jnp.isfinite(centred(inputs)).all(1)
        problem = problem._replace(model=_model(inputs, spec, jnp.where(finite, w, 0)))
    return problem, valid


def _factor(problem: Problem, w: Array, inputs: Inputs, spec: ModelSpec) -> Array:
    """Return the automatic factor. One in `inputs` is pinned, but for Tyler's complete rows."""
    pinned: Array | None = inputs.shrinkage
    if pinned is not None and not spec.family.scale_free:
        return pinned
    rho = automatic_factor(problem.X, problem.c, w, inputs, spec.target_given)
    return rho if pinned is None else jnp.where(is_complete(inputs.observed, w), rho, pinned)


def _model(inputs: Inputs, spec: ModelSpec, w: Array) -> GeneralProblem:
    family, parameter = spec.family, inputs.parameter
    rows = jnp.where(w[:, None] > 0, inputs.X if spec.joint else centred(inputs), 0)
    df = jnp.asarray(INITIAL_DF, w.dtype) if spec.automatic_df else None
    start = AuxiliaryParams(inputs.location if spec.joint else None, df)
    constants = None
    if parameter is not None:
        # Any valid value will do in the place of one that the status refuses.
        parameter = jnp.where(family.allows(parameter), parameter, 0.5)
        constants = family.constants(
            parameter, reals_per_entry(rows) * dimension(rows, inputs.active)
        )
    target_given = spec.target_given and (spec.automatic_shrinkage or inputs.shrinkage is not None)
    root = None if inputs.target is None else invert_lower(inverse_cholesky(inputs.target))
    observed, active = inputs.observed, inputs.active
    return GeneralProblem(
        family, constants, rows, normalize_weights(w), start, observed, active, target_given, root
    )


def offsets_from(model: GeneralProblem, location: Array | None) -> Array:
    x = model.rows if location is None else model.rows - location[None]
    return x if model.observed is None else jnp.where(model.observed, x, 0)


def initial_auxiliary(problem: Problem) -> AuxiliaryParams | None:
    return None if problem.model is None else problem.model.start


def is_shrunk(problem: Problem) -> Array:
    return jnp.bool_(False) if problem.shrinkage is None else problem.shrinkage > 0


def is_scale_free(problem: Problem) -> bool:
    return problem.model is None or problem.model.family.scale_free


def has_scaled_target(problem: Problem) -> bool:
    """Tell whether a family with a scale of its own shrinks to a target."""
    return problem.model is not None and problem.model.target_given and not is_scale_free(problem)


def estimates_location(problem: Problem) -> bool:
    return problem.model is not None and problem.model.start.location is not None


def has_objective(problem: Problem) -> Array:
    """Tell whether the solution minimises f."""
    model = problem.model
    if has_scaled_target(problem):
        return jnp.bool_(False)
    if model is not None and estimates_location(problem):
        return jnp.bool_(model.family.is_likelihood)
    return ~is_shrunk(problem) | (not is_scale_free(problem))


def has_too_few_rows(problem: Problem, inputs: Inputs) -> Array:
    """Tell whether counting alone shows that there is no estimator."""
    p, count = dimension(problem.X, inputs.active), (problem.c > 0).sum(dtype=problem.c.dtype)
    needs_rows = (is_scale_free(problem) or has_scaled_target(problem)) | ~is_shrunk(problem)
    too_few, empty = count <= p, (count == 0) & needs_rows
    if inputs.observed is not None:
        seen = (inputs.observed & (row_weights(inputs)[:, None] > 0)).astype(p.dtype)
        together = mm(seen.T, seen)
        counts = jnp.diagonal(together)
        # So few rows fit a column exactly on the others that they all have.
        too_few |= (counts <= (together == counts[:, None]).sum(1, dtype=p.dtype)).any()
        empty |= (together == 0).any()
    elif is_scale_free(problem):
        too_few |= problem.c.max() >= 1
    return empty | (p == 0) | (too_few & (p > 1) & ~is_shrunk(problem))


def active_identity(like: Array, active: Array | None) -> Array:
    return identity_like(like) if active is None else dense.indicator_diagonal(active, like)


def mask_inactive(A: Array, active: Array | None) -> Array:
    return A if active is None else jnp.where(active[None], A, 0)
