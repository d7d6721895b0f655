"""The table of options that cannot be used together.

Every refusal of a combination comes from this table, and `docs/reference.md` shows it. An option is
identified by the words that messages use for it.
"""

from typing import NamedTuple

WEIGHTS_SPACE = 'mixing="weights"'
OWN_SOLVER = "a solver of your own"
SHRINKAGE = "shrinkage"
AUTOMATIC_SHRINKAGE = 'shrinkage="auto"'  # This name applies only if there is no target.
NONLINEAR = 'shrinkage="nonlinear"'
CROSS_VALIDATED = 'shrinkage="cv"'
TARGET = "target"
STUDENT_T = "StudentT"
HUBER = "Huber"
MARGINALIZE = 'nan_policy="marginalize"'
RANK = "rank"
SOLVERS = (WEIGHTS_SPACE, OWN_SOLVER)


class Conflict(NamedTuple):
    """An option, the options that it refuses, and the reason and remedy for the message."""

    option: str
    refuses: tuple[str, ...]
    why: str
    remedy: str


CONFLICTS = (
    Conflict(
        WEIGHTS_SPACE,
        (SHRINKAGE, STUDENT_T, HUBER, MARGINALIZE),
        "it balances the leverages of Tyler's problem on complete rows",
        'Use mixing="auto" or "matrix".',
    ),
    Conflict(
        OWN_SOLVER,
        (STUDENT_T, HUBER, MARGINALIZE),
        "it knows Tyler's problem alone",
        'Use variant="auto".',
    ),
    Conflict(
        AUTOMATIC_SHRINKAGE,
        (STUDENT_T, HUBER, MARGINALIZE),
        "without a target, its formula is for Tyler's estimator on complete rows",
        'Use shrinkage="cv".',
    ),
    Conflict(
        NONLINEAR,
        (RANK,),
        "it gives every direction an eigenvalue",
        'Leave rank out, or use shrinkage="cv".',
    ),
    Conflict(
        MARGINALIZE,
        (HUBER, RANK),
        "it needs a density of full rank for the observed entries",
        'Use nan_policy="omit".',
    ),
)


def _conflict_message(options: tuple[str | None, ...]) -> str | None:
    for option, refuses, why, remedy in CONFLICTS:
        for other in refuses if option in options else ():
            if other in options:
                return f"Here {option} cannot take {other}: {why}. {remedy}"
    return None


def allows(*options: str | None) -> bool:
    """Tell whether the options can be used together. None is ignored."""
    return _conflict_message(options) is None


def check(*options: str | None) -> None:
    """Raise a `ValueError` if the options cannot be used together."""
    if message := _conflict_message(options):
        raise ValueError(message)
