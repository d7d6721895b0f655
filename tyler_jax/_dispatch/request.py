"""Turn the arguments of `solve` into checked options and arrays."""

import dataclasses
from collections.abc import Hashable
from typing import Any, Literal, get_args

import numpy as np

from .._core.options import Limits, Options, TargetKind
from .._families import FAMILIES, Family, Tyler
from .._inputs import checks, combinations, labels
from .._inputs.advice import Advice, WrapperCall
from .._inputs.arrays import AnyArray, stored_dtype
from .._inputs.checks import Inputs
from .._result import Result
from .._solvers import AFW, FW, GAFW, AnySolver, Variant, solver_for
from .._status import NoSolutionError
from .._types import ArrayLike, Count, LocationName, NanPolicy, Normalize, Rank, ShrinkageRule
from .._wide.methods import is_frank_wolfe
from . import kernel_calls
from .inner_solve import has_wide_shape
from .warm_start import start_from

MAX_STEPS = 2**30  # A round's steps can be added to this in an int32.
# On wide data the rows' leverages are near 1, and Frank-Wolfe needs about 30p/ρ steps if it has no
# line search. Its usual 200p times this factor suffices down to ρ = 0.02.
_WIDE_STEPS_FACTOR = 10
_LOCATIONS, _NORMALIZATIONS, _RULES = map(get_args, (LocationName, Normalize, ShrinkageRule))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """A checked call of `solve`, with what its errors and warnings need to know."""

    options: Options
    inputs: Inputs[AnyArray]
    limits: Limits[AnyArray]
    advice: Advice
    """The wording of remedies, which suits the function that was called and the options given."""
    labels: list[Hashable] | None
    """The names of the columns, if X had any."""
    integer_input: bool
    """Whether X was stored as integers."""


def checked_request(
    inputs: Inputs[Any],
    *,
    variant: Variant = "auto",
    family: Family | None = None,
    normalize: Normalize | None = None,
    nan_policy: NanPolicy = "raise",
    rank: Rank = None,
    precondition: bool = True,
    tol: ArrayLike | None = None,
    max_steps: Count | None = None,
    history: bool = False,
    progress: bool = False,
    estimator: bool = False,
    wrapper: WrapperCall | None = None,
) -> Request:
    """Check all that names, shapes and types allow, and raise an error that names a remedy.

    `inputs` holds the array arguments as the user gave them, strings such as `"median"` included.
    `estimator` and `wrapper` are those of `Advice`, and the rest those of `solve`.
    """
    solver, family = solver_for(variant), checked_family(family)
    location = inputs.location if isinstance(inputs.location, str) else None
    if location is not None:
        checks.check_choice(location, "location", _LOCATIONS, ", an array or None")
    if normalize is not None:
        checks.check_choice(normalize, "normalize", _NORMALIZATIONS, " or None")
    checks.check_choice(nan_policy, "nan_policy", checks.NAN_POLICIES)
    automatic_shrinkage = checks.is_automatic(inputs.shrinkage, _RULES)
    nonlinear, cross_validated = (_is_string(inputs.shrinkage, s) for s in ("nonlinear", "cv"))
    target = _kind_of_target(inputs.target, inputs.shrinkage)
    advice = advice_for(
        variant=solver,
        family=family,
        shrinkage=inputs.shrinkage,
        target=inputs.target,
        nan_policy=nan_policy,
        rank=rank,
        estimator=estimator,
        wrapper=wrapper,
    )
    automatic_df = family.has_df and isinstance(family.parameter, str)
    if automatic_df:
        checks.check_choice(family.parameter, "df", ("auto",), ", or a positive number")
    inputs = inputs._replace(
        location=None if location else inputs.location,
        shrinkage=None if automatic_shrinkage else inputs.shrinkage,
        parameter=None if automatic_df else family.parameter,
        target=inputs.target if target == "matrix" else None,
    )
    rescales_start = False
    if isinstance(inputs.init, Result):
        # A result does not record its `normalize`, which is taken to be that of this call. Nor
        # does it record its family, but only Student-t has a df.
        differs_in_having_df = family.has_df != (inputs.init.df is not None)
        rescales_start = not family.scale_free and (normalize is not None or differs_in_having_df)
        inputs = start_from(inputs.init, inputs, location == "joint", automatic_df)
    arrays = checks.check_inputs(
        labels.aligned(inputs),
        parameter_name=family.parameter_name,
        if_masked=advice.if_masked if nan_policy == "raise" else None,
        shrinkage_rule="cv",
        broadcasts=not estimator,
    )
    if family.parameter_name and not automatic_df:
        check_parameter(type(family), arrays.parameter)

    n, p = arrays.X.shape[-2:]
    if p == 1 and location == "joint" and family.scale_free:
        location = "median"  # One column has no shape that could move its median.
    rank, shrunk = _checked_rank(rank, p), automatic_shrinkage or arrays.shrinkage is not None
    solver.check_shrinkage(shrunk)
    advice = advice.shrunk() if shrunk else advice
    combinations.check(*advice.chosen)
    dimension = 1 if rank == "auto" else rank or p
    if isinstance(n, int) and n <= dimension and dimension != 1 and not shrunk:
        raise NoSolutionError(advice.too_few_rows(n, dimension))
    max_steps = _default_steps(solver, n, p) if max_steps is None else max_steps
    checks.check_count(max_steps, "max_steps")

    # Only "auto" and the preconditioned built-in Frank-Wolfe solvers work in the rows' span, and
    # only on complete rows at full rank.
    has_wide_form = _is_string(variant, "auto") or (is_frank_wolfe(solver) and bool(precondition))
    wide = has_wide_form and shrunk and rank is None and has_wide_shape(n, p)
    if wide and nan_policy == "marginalize":
        wide = isinstance(arrays.X, np.ndarray) and not np.isnan(arrays.X).any()
        nan_policy = "omit" if wide else nan_policy

    options = Options(
        family=type(family),
        location=None if location == "mean" else location,  # type: ignore[arg-type]
        mean_location=location == "mean",
        automatic_shrinkage=automatic_shrinkage,
        automatic_df=automatic_df,
        target_given=target is not None,
        solver=solver,
        solver_attributes=_undeclared_attributes(solver),
        normalize="trace" if normalize is None and family.scale_free else normalize,
        nan_policy=nan_policy,
        rank=rank,
        precondition=bool(precondition),
        progress=bool(progress),
        history_length=int(max_steps) if history else 0,
        stored_dtype=stored_dtype(arrays.X),
        cpu_program=kernel_calls.default_cpu_program(),
        target=target,
        nonlinear=nonlinear,
        cross_validated=cross_validated,
        rescales_start=rescales_start,
        wide=wide,
    )
    budget = np.asarray(min(int(max_steps), MAX_STEPS), np.int32)
    return Request(
        options=options,
        inputs=arrays,
        limits=Limits(tol=checks.tolerance(tol, arrays.X), max_steps=budget),
        advice=advice,
        labels=labels.of_columns(inputs.X, p),
        integer_input=arrays.X.dtype.kind in "iu",
    )


def advice_for(
    *,
    variant: Variant,
    family: Family,
    shrinkage: object,
    target: object,
    nan_policy: NanPolicy,
    rank: Rank,
    estimator: bool = False,
    wrapper: WrapperCall | None = None,
) -> Advice:
    """Return the wording of remedies for these arguments of `solve`, as the user gave them."""
    has_target = _kind_of_target(target, shrinkage) is not None
    is_automatic = _is_string(shrinkage, "auto") and not has_target
    chosen = (
        solver_for(variant).kind(),
        type(family).__name__,
        combinations.AUTOMATIC_SHRINKAGE if is_automatic else None,
        combinations.NONLINEAR if _is_string(shrinkage, "nonlinear") else None,
        combinations.CROSS_VALIDATED if _is_string(shrinkage, "cv") else None,
        combinations.TARGET if has_target else None,
        combinations.MARGINALIZE if nan_policy == "marginalize" else None,
        None if rank is None else combinations.RANK,
    )
    return Advice(chosen=chosen, estimator=estimator, wrapper=wrapper)


def check_parameter(family: type[Family], value: AnyArray | None) -> None:
    """Raise if a family's parameter is missing or out of its range.

    A JAX array is not read here, as that would wait for its device. The status reports it instead.
    """
    if value is None or (isinstance(value, np.ndarray) and not family.allows(value).all()):
        raise ValueError(f"{family.parameter_name} must {family.parameter_rule}; got {value}.")


def _default_steps(solver: AnySolver, n: object, p: int) -> int:
    """Return the default of `max_steps`. Leverages are near 1 for any n < p, even if p is small."""
    is_wide = isinstance(n, int) and n < p
    is_slow = is_wide and isinstance(solver, FW | AFW | GAFW) and not solver.line_search
    return solver.default_steps(p) * (_WIDE_STEPS_FACTOR if is_slow else 1)


def _undeclared_attributes(solver: AnySolver) -> tuple[Hashable, ...]:
    """Return the attributes that a subclass of a dataclass added without making them fields.

    Two solvers that differ only in these compare as equal, but must not share a compiled program.
    A value that has no hash, such as an array, is represented by its `id`.
    """
    fields = getattr(solver, "__dataclass_fields__", None)
    found: list[Hashable] = []
    for name, value in vars(solver).items():
        if fields is not None and name not in fields:
            try:
                hash(value)
            except TypeError:
                value = id(value)
            found.append((name, value))
    return tuple(found)


def _is_string(value: object, string: str) -> bool:
    """Compare an argument with a string, where it might also be an array."""
    return isinstance(value, str) and value == string


def _kind_of_target(target: object, shrinkage: object) -> TargetKind | None:
    if isinstance(target, str):
        checks.check_choice(target, "target", ("diagonal", "identity"), ", a matrix or None")
        return "diagonal" if target == "diagonal" else "identity"
    if target is not None:
        return "matrix"
    return "diagonal" if _is_string(shrinkage, "cv") or _is_string(shrinkage, "nonlinear") else None


def checked_family(family: Family | None) -> Family:
    if family is None:
        return Tyler()
    if type(family) not in FAMILIES:
        raise ValueError(
            f'Unknown family {family!r}. Pass tj.Tyler(), tj.StudentT("auto") or tj.Huber(0.9).'
        )
    return family


def _checked_rank(rank: Rank, p: int) -> Literal["auto"] | int | None:
    if isinstance(rank, str):
        checks.check_choice(rank, "rank", ("auto",), ", an integer or None")
        return rank
    if rank is None:
        return None
    checks.check_count(rank, "rank")
    if rank > p:
        raise ValueError(f'rank must be at most the {p} columns of X, or "auto"; got {rank}.')
    return int(rank)
