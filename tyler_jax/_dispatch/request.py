"""Turn the arguments of `solve` into checked options and arrays."""

from typing import Any, NamedTuple

import numpy as np

from .._core import scale
from .._core.options import Limits, Options
from .._families import FAMILIES, Family, Tyler
from .._inputs import checks, combinations, labels
from .._inputs.advice import Advice
from .._inputs.arrays import stored_dtype
from .._inputs.checks import Inputs
from .._problem import ModelSpec
from .._solvers import solver_for
from .._status import NoSolutionError
from . import layout

_ENDLESS = 2**30  # A round's steps can be added to this in an int32.


class Choices(NamedTuple):
    variant: Any = "auto"
    family: Any = None
    normalize: str | None = None
    nan_policy: str = "raise"
    rank: int | str | None = None
    precondition: bool = True
    history: bool = False
    progress: bool = False
    estimator: bool = False
    epochs: bool = False


class Request(NamedTuple):
    options: Options
    inputs: Inputs
    limits: Limits
    labels: list[Any] | None = None
    integer_input: bool = False
    """Whether X was stored as integers."""
    advice: Advice = Advice()


def checked_request(inputs: Inputs, choices: Choices, tol: Any, max_steps: int | None) -> Request:
    solver, family = solver_for(choices.variant), _family(choices.family)
    normalize = choices.normalize
    centre = inputs.location if isinstance(inputs.location, str) else None
    if centre is not None:
        checks.check_choice(centre, "location", ("median", "joint"), ", an array or None")
    if normalize is not None:
        checks.check_choice(normalize, "normalize", scale.CHOICES, " or None")
    checks.check_choice(choices.nan_policy, "nan_policy", checks.NAN_POLICIES)
    automatic = checks.is_automatic(inputs.shrinkage, ("auto", "nonlinear"))
    nonlinear, target = automatic and inputs.shrinkage == "nonlinear", _target(inputs)
    advice = advice_for(choices, inputs)
    automatic_df = family.has_df and isinstance(family.parameter, str)
    if automatic_df:
        checks.check_choice(family.parameter, "df", ("auto",), ", or a positive number")
    inputs = inputs._replace(
        location=None if centre else inputs.location,
        shrinkage=None if automatic else inputs.shrinkage,
        parameter=None if automatic_df else family.parameter,
        target=inputs.target if target == "matrix" else None,
    )
    name = family.parameter_name
    if_masked = advice.if_masked if choices.nan_policy == "raise" else None
    given = checks.check_inputs(labels.aligned(inputs), parameter_name=name, if_masked=if_masked)
    if not automatic_df and name:
        check_parameter(type(family), given.parameter)

    n, p = given.X.shape[-2:]
    if p == 1 and centre == "joint" and family.scale_free:
        centre = "median"  # One column has no shape that could move its median.
    rank, shrunk = _rank(choices.rank, p), automatic or given.shrinkage is not None
    solver.check_shrinkage(shrunk)
    advice = advice.shrunk() if shrunk else advice
    combinations.check(*advice.chosen)
    needed = 1 if rank == "auto" else rank or p
    if isinstance(n, int) and n <= int(needed) and needed != 1 and not shrunk:
        raise NoSolutionError(advice.too_few_rows(n, int(needed)))
    max_steps = solver.default_steps(p) if max_steps is None else max_steps
    checks.check_count(max_steps, "max_steps")

    options = Options(
        solver,
        ModelSpec(type(family), automatic, automatic_df, centre == "joint", target is not None),
        centre,
        "trace" if normalize is None and family.scale_free else normalize,
        choices.nan_policy,
        rank,
        bool(choices.precondition),
        int(max_steps) if choices.history else 0,
        bool(choices.progress),
        stored_dtype(given.X),
        layout.default_cpu_program(),
        target=target,
        nonlinear=nonlinear,
    )
    limits = Limits(checks.tolerance(tol, given.X), np.asarray(min(max_steps, _ENDLESS), np.int32))
    columns = labels.of_columns(inputs.X, p)
    return Request(options, given, limits, columns, given.X.dtype.kind in "iu", advice)


def _target(inputs: Inputs) -> str | None:
    if isinstance(inputs.target, str):
        checks.check_choice(inputs.target, "target", ("diagonal",), ", a matrix or None")
        return inputs.target
    if inputs.target is not None:
        return "matrix"
    return "diagonal" if _word(inputs.shrinkage) == "nonlinear" else None


def _word(value: Any) -> str | None:
    return value if isinstance(value, str) else None


def advice_for(choices: Choices, inputs: Inputs) -> Advice:
    """Only the shrinkage and the target matter of the inputs, as the user gave them."""
    word, target_given = _word(inputs.shrinkage), _target(inputs) is not None
    chosen = (
        solver_for(choices.variant).kind(),
        type(_family(choices.family)).__name__,
        combinations.AUTOMATIC_SHRINKAGE if word == "auto" and not target_given else None,
        combinations.NONLINEAR if word == "nonlinear" else None,
        combinations.TARGET if target_given else None,
        combinations.MARGINALIZE if choices.nan_policy == "marginalize" else None,
        None if choices.rank is None else combinations.RANK,
    )
    return Advice(chosen, choices.estimator, choices.epochs)


def _family(family: Any) -> Family:
    if family is None:
        return Tyler()
    if type(family) not in FAMILIES:
        raise ValueError(
            f'Unknown family {family!r}. Pass tj.Tyler(), tj.StudentT("auto") or tj.Huber(0.9).'
        )
    chosen: Family = family
    return chosen


def check_parameter(family: type[Family], value: Any) -> None:
    """On a device, the status reports the range."""
    if value is None or (isinstance(value, np.ndarray) and not family.allows(value).all()):
        raise ValueError(f"{family.parameter_name} must {family.parameter_rule}; got {value}.")


def _rank(rank: Any, p: int) -> int | str | None:
    if isinstance(rank, str):
        checks.check_choice(rank, "rank", ("auto",), ", an integer or None")
        return rank
    if rank is None:
        return None
    checks.check_count(rank, "rank")
    if rank > p:
        raise ValueError(f'rank must be at most the {p} columns of X, or "auto"; got {rank}.')
    return int(rank)
