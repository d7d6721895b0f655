"""The problem that a solver is given: the rows at length 1, their weights, and the equations."""

import dataclasses
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._backends import A, Backend, jax_backend
from ._families import Family, Tyler
from ._inputs import checks, labels
from ._inputs.arrays import AnyArray
from ._inputs.checks import Inputs
from ._linalg.dense import identity_like, indicator_diagonal, mm
from ._linalg.factor import inverse_cholesky, invert_lower
from ._linalg.rows import normalize_rows, normalize_weights, subtract
from ._process import as_numpy, prepare_for_xla
from ._runtime.meshes import on_any_mesh
from ._runtime.nan_gradients import nan_where
from ._shrinkage import automatic_factor
from ._thresholds import INITIAL_DF, MAX_DF, MIN_DF, MIN_SHRUNK_DF
from ._types import ArrayLike, LocationEstimator


class AuxiliaryParams(NamedTuple):
    """The unknowns of the equations other than Q. None stands for one that is not estimated."""

    location: Array | None = None
    df: Array | None = None
    coincident_fraction: Array | None = None
    """If Tyler's joint location coincides with a sample, the fraction of that sample's weight that
    enters the equation for Q."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GeneralProblem:
    """What a `Problem` also needs for another family than Tyler's, a joint location or missing
    entries. It is the problem's `model`."""

    family: type[Family] = dataclasses.field(metadata={"static": True})
    constants: Array
    """The result of the family's `constants`, or 0 if it has no given parameter."""
    rows: Array
    """The samples at their own length. They are centred, unless the location is estimated."""
    w: Array
    """The rows' weights, which sum to 1."""
    start: AuxiliaryParams
    """The initial location and df, where they are estimated."""
    observed: Array | None
    """Which entries are not missing, or None if none can be."""
    active: Array | None
    """For a fit of lower rank, the coordinates that span its subspace. In the others all is 0."""
    target_given: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether there is shrinkage to a target that the caller gave."""
    target_root: Array | None = None
    """The Cholesky factor of that target, or None if it is the identity in these coordinates."""


class _ProblemFields(NamedTuple):
    """The fields of `Problem`. A named tuple can define `__new__` only in a subclass."""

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
        model: None, unless `solve` needs more than Tyler's equation for complete rows about a
            fixed location.
    """

    __slots__ = ()

    def __new__(
        cls,
        X: Array,
        c: Array,
        shrinkage: Array | None = None,
        model: GeneralProblem | None = None,
        *,
        rough: object = None,
    ) -> Self:
        return super().__new__(cls, X, c, shrinkage, model)

    def _replace(self, /, *, rough: object = None, **members: Any) -> Self:
        return super()._replace(**members)

    @property
    def rough(self) -> None:
        """Always None. Programs may still read and pass it, and it is ignored."""

    @classmethod
    def from_samples(
        cls,
        X: ArrayLike,
        weights: ArrayLike | None = None,
        shrinkage: Literal["auto"] | ArrayLike = 0.0,
    ) -> "Problem":
        """Build a problem from centred samples (n, p), with no preconditioning.

        `weights` and `shrinkage` are those of `solve`. Invalid values raise `ValueError`;
        under a JAX transformation they make `c`, and so every iterate, NaN.
        """
        prepare_for_xla()
        automatic = checks.is_automatic(shrinkage)
        given = Inputs[object](X, weights=weights, shrinkage=None if automatic else shrinkage)
        inputs = checks.cast_inputs(checks.check_inputs(labels.aligned(given), broadcasts=False))
        if inputs.X.ndim > 2:
            raise ValueError(f"X must have shape (n, p); got {inputs.X.shape}. Use jax.vmap.")
        spec = ModelSpec(automatic_shrinkage=automatic)
        problem, valid = on_any_mesh(
            lambda a: build_problem(a, spec), checks.conform_inputs(inputs)
        )
        if not isinstance(valid, jax.core.Tracer) and not as_numpy(valid):
            in_32_bits = not jax.config.read("jax_enable_x64")
            raise ValueError(
                "The input holds NaN, infinity, a negative weight, or a value out of range. Give "
                f"weights of 0 to skip rows{', or turn on jax_enable_x64' * in_32_bits}."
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

    def fixes_shrinkage_at_median(self, has_missing: bool) -> bool:
        """Tell whether a joint fit keeps the automatic factor that it has at the spatial median.

        Only Tyler's estimator on complete rows works the factor out again as the location moves.
        """
        return (
            self.joint and self.automatic_shrinkage and (has_missing or not self.family.scale_free)
        )


def build_problem(
    inputs: Inputs[Array], spec: ModelSpec = ModelSpec(), *, with_model: bool = False
) -> tuple[Problem, Array]:
    """Return the problem for one data matrix, and whether the inputs are valid.

    `with_model` gives the problem a `model` even where Tyler's plain equation needs none.
    """
    unit, length = normalize_rows(centred(inputs))
    w = row_weights(inputs)
    valid = ~(jnp.isnan(length) & (w > 0)).any()
    if inputs.weights is not None:
        valid &= (w == inputs.weights).all()
    if inputs.shrinkage is not None:
        valid &= (inputs.shrinkage >= 0) & (inputs.shrinkage <= 1)
    if inputs.parameter is not None:
        valid &= spec.family.allows(inputs.parameter)
    c = dimension(unit, inputs.active) * normalize_weights(jnp.where(length > 0, w, 0))
    problem = Problem(unit, c, inputs.shrinkage)
    if spec.automatic_shrinkage:
        problem = problem._replace(shrinkage=_automatic_shrinkage(problem, w, inputs, spec))
    plain = spec.family.scale_free and not spec.joint and inputs.observed is None
    if with_model or not plain or (inputs.active is not None and problem.shrinkage is not None):
        finite = jnp.isfinite(centred(inputs)).all(1)
        model = _general_problem(inputs, spec, jnp.where(finite, w, 0), problem.shrinkage)
        problem = problem._replace(model=model)
    return problem, valid


def _automatic_shrinkage(
    problem: Problem, w: Array, inputs: Inputs[Array], spec: ModelSpec
) -> Array:
    """Return the factor for `shrinkage="auto"`.

    If `inputs` already holds a factor, reuse it. Only Tyler's estimator on complete data recomputes
    it as the location moves.
    """
    earlier = inputs.shrinkage
    if earlier is not None and not spec.family.scale_free:
        return earlier
    rho = automatic_factor(problem.X, problem.c, w, inputs, spec.target_given)
    return rho if earlier is None else jnp.where(is_complete(inputs.observed, w), rho, earlier)


def initial_df(backend: Backend[A], given: A | None, least: A | float, dtype: np.dtype) -> A:
    """Return the start of an estimated df: the given one within its bounds, or else the default."""
    xp = backend.xp
    df: A = xp.asarray(INITIAL_DF, dtype)
    return df if given is None else xp.clip(xp.where(given > 0, given, df), least, MAX_DF)


def _general_problem(
    inputs: Inputs[Array], spec: ModelSpec, w: Array, rho: Array | None
) -> GeneralProblem:
    family, parameter, target = spec.family, inputs.parameter, inputs.target
    rows = jnp.where(w[:, None] > 0, inputs.X if spec.joint else centred(inputs), 0)
    df = None
    if spec.automatic_df:
        has_floor = spec.target_given and rho is not None and rho > 0
        least = jnp.where(has_floor, MIN_SHRUNK_DF, MIN_DF)
        df = initial_df(jax_backend, inputs.init_df, least, w.dtype)
    constants = jnp.zeros((), w.dtype)
    if parameter is not None:
        # An invalid parameter is reported by the status. Until then any valid one will do.
        parameter = jnp.where(family.allows(parameter), parameter, 0.5)
        k = reals_per_entry(rows) * dimension(rows, inputs.active)
        constants = family.constants(parameter, k)
    has_shrinkage = spec.automatic_shrinkage or inputs.shrinkage is not None
    return GeneralProblem(
        family=family,
        constants=constants,
        rows=rows,
        w=normalize_weights(w),
        start=AuxiliaryParams(inputs.location if spec.joint else None, df),
        observed=inputs.observed,
        active=inputs.active,
        target_given=spec.target_given and has_shrinkage,
        target_root=None if target is None else invert_lower(inverse_cholesky(target)),
    )


def row_weights(inputs: Inputs[Array]) -> Array:
    """Return the weights, with 1 as the default and 0 in place of an invalid one."""
    w = inputs.weights
    if w is None:
        return jnp.ones(len(inputs.X), inputs.X.real.dtype)
    return jnp.where((w >= 0) & (w < jnp.inf), w, 0)


def centred(inputs: Inputs[Array]) -> Array:
    """Return the rows less `inputs.location`, with 0 for the missing entries."""
    X = inputs.X if inputs.location is None else subtract(inputs.X, inputs.location[None])
    return X if inputs.observed is None else jnp.where(inputs.observed, X, 0)


def offsets_from(model: GeneralProblem, location: Array | None) -> Array:
    """Return the model's rows less the location, with 0 for the missing entries."""
    return centred(Inputs(model.rows, location, observed=model.observed))


def is_complete(observed: Array | None, w: Array) -> Array:
    """Tell whether no row of positive weight has a missing entry."""
    return jnp.bool_(True) if observed is None else (observed.all(1) | (w == 0)).all()


def reals_per_entry(X: AnyArray) -> int:
    """Return 2 for a complex array, and 1 for a real one."""
    return 2 if jnp.iscomplexobj(X) else 1


def dimension(X: Array, active: Array | None) -> Array:
    """Return the number of X's columns, or of those that `active` marks, as a float."""
    return jnp.asarray(X.shape[1] if active is None else active.sum(), X.real.dtype)


def active_coordinates(problem: Problem) -> Array | None:
    """Return the mask of the coordinates that span a fit of lower rank, or None for all."""
    return None if problem.model is None else problem.model.active


def active_identity(like: Array, active: Array | None) -> Array:
    """Return the identity matrix, with 0 for the coordinates that `active` does not mark."""
    return identity_like(like) if active is None else indicator_diagonal(active, like)


def mask_inactive(A: Array, active: Array | None) -> Array:
    """Set to 0 the columns of a matrix that `active` does not mark."""
    return A if active is None else jnp.where(active[None], A, 0)


def initial_auxiliary(problem: Problem) -> AuxiliaryParams | None:
    """Return the starting values of the location and df, if the problem has a `model`."""
    return None if problem.model is None else problem.model.start


def is_plain_tyler(problem: Problem) -> bool:
    """Tell whether this is the paper's problem: Tyler's, unshrunk, for complete, centred rows."""
    return problem.shrinkage is None and problem.model is None


def is_shrunk(problem: Problem) -> Array:
    return jnp.bool_(False) if problem.shrinkage is None else problem.shrinkage > 0


def is_scale_free(problem: Problem) -> bool:
    """Tell whether the equations leave the scale of Q free, as Tyler's do."""
    return problem.model is None or problem.model.family.scale_free


def has_scaled_target(problem: Problem) -> bool:
    """Tell whether a family that fixes Q's scale shrinks to a target that is scaled to the data."""
    return problem.model is not None and problem.model.target_given and not is_scale_free(problem)


def has_missing(problem: Problem) -> bool:
    """Tell whether entries may be missing, as they may under `nan_policy="marginalize"`."""
    return problem.model is not None and problem.model.observed is not None


def estimates_location(problem: Problem) -> bool:
    return problem.model is not None and problem.model.start.location is not None


def has_objective(problem: Problem) -> Array:
    """Tell whether the solution minimises the objective f, so that f can judge a step."""
    model = problem.model
    if has_scaled_target(problem):
        return jnp.bool_(False)
    if model is not None and estimates_location(problem):
        return jnp.bool_(model.family.is_likelihood)
    return ~is_shrunk(problem) | (not is_scale_free(problem))


def has_too_few_rows(problem: Problem, inputs: Inputs[Array]) -> Array:
    """Tell whether counting the rows shows that no estimator exists."""
    p, count = dimension(problem.X, inputs.active), (problem.c > 0).sum(dtype=problem.c.dtype)
    needs_rows = (is_scale_free(problem) or has_scaled_target(problem)) | ~is_shrunk(problem)
    too_few, empty = count <= p, (count == 0) & needs_rows  # Shrinkage mends only `too_few`.
    if inputs.observed is not None:
        observed = (inputs.observed & (row_weights(inputs)[:, None] > 0)).astype(p.dtype)
        pair_counts = mm(observed.T, observed)
        counts = jnp.diagonal(pair_counts)
        # If the rows that observe a column are no more than the columns that all of them observe,
        # a regression on the others fits that column exactly.
        too_few |= (counts <= (pair_counts == counts[:, None]).sum(1, dtype=p.dtype)).any()
        empty |= (pair_counts == 0).any()
    elif is_scale_free(problem):  # No row may have 1/p of the weight.
        too_few |= problem.c.max() >= 1
    return empty | (p == 0) | (too_few & (p > 1) & ~is_shrunk(problem))
