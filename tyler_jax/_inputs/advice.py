"""Word the remedies in messages, to suit the function that was called and its options."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp

from . import combinations
from .arrays import AnyArray

ORIENTATION_HINT = "Rows are samples and columns are features: if X is transposed, pass X.T."
EPOCHS_HINT = "X is (epochs, channels, times): an epoch's rows are its times, and columns channels."


WrapperKind = Literal["epochs", "outliers", "portfolio"]
"""What a wrapper is for: that of `Covariances`, `RobustEnvelope` or `RobustCovariance`."""


# The arguments that only one of the three estimators has.
_FAMILY_ARGUMENTS = ("df", "q", "normalize")


class WrapperCall(NamedTuple):
    """The source code of an estimator that wraps another, as `Covariances` does."""

    kind: WrapperKind
    name: str
    arguments: dict[str, str]
    """Its arguments that are not at their defaults, apart from `estimator`."""
    inner_name: str
    inner_arguments: dict[str, str]

    def with_options(self, options: dict[str, str], inner_name: str | None = None) -> str:
        """Return the whole call, with these options of the inner estimator or of another one."""
        given = self.inner_arguments
        if inner_name not in (None, self.inner_name):
            given = {name: value for name, value in given.items() if name not in _FAMILY_ARGUMENTS}
        inner = f"{inner_name or self.inner_name}({_keywords(given | options)})"
        return f"{self.name}({_keywords({'estimator': inner} | self.arguments)})"


def _keywords(options: dict[str, str]) -> str:
    return ", ".join(f"{name}={value}" for name, value in options.items())


# For an option that refuses another: the words for what must change, and the keywords that do it.
_CHANGES = {
    **dict.fromkeys(combinations.SOLVERS, ('with variant "auto"', {"variant": '"auto"'})),
    combinations.AUTOMATIC_SHRINKAGE: ('with target "diagonal"', {"target": '"diagonal"'}),
    combinations.NONLINEAR: ('with shrinkage "cv"', {"shrinkage": '"cv"'}),
    combinations.MARGINALIZE: ('with nan_policy "omit"', {"nan_policy": '"omit"'}),
    combinations.RANK: ("without rank", {"rank": "None"}),
}


class Advice(NamedTuple):
    """A description of a call, with methods that word the remedies which that call accepts."""

    chosen: tuple[str | None, ...] = ()
    """The options in use, by their names in `combinations`. None stands for one not in use."""
    estimator: bool = False
    """Whether the user called a scikit-learn estimator, and not `solve`."""
    wrapper: WrapperCall | None = None
    """The call that the user wrote, if it takes the options only through `estimator=`."""

    @property
    def wrapper_kind(self) -> WrapperKind | None:
        return None if self.wrapper is None else self.wrapper.kind

    @property
    def epochs(self) -> bool:
        """Whether the user called `Covariances`, for which each member of the batch is an epoch."""
        return self.wrapper_kind == "epochs"

    def member_name(self, index: tuple[int, ...]) -> str:
        """Return what a message calls one problem of the batch."""
        number = index[0] if len(index) == 1 else index
        return f"Epoch {number}" if self.epochs else f"Member {number} of the batch"

    @property
    def weights_name(self) -> str:
        return "sample_weight" if self.estimator else "weights"

    @property
    def is_shrunk(self) -> bool:
        return combinations.SHRINKAGE in self.chosen

    @property
    def has_target(self) -> bool:
        return combinations.TARGET in self.chosen

    def shrunk(self) -> "Advice":
        """Return the advice for the same call with shrinkage."""
        return self._replace(chosen=(*self.chosen, combinations.SHRINKAGE))

    def allows(self, option: str) -> bool:
        """Tell whether an option can be added to those in use."""
        return combinations.allows(*self.chosen, option)

    def options(self, **options: str) -> str:
        """Suggest these options, whose values are given as source code."""
        return _keywords(options) + self.whole_call(**options)

    def whole_call(self, inner_name: str | None = None, /, **options: str) -> str:
        """Return the whole call in parentheses, if the user needs it to pass these options.

        `inner_name` is an estimator that must replace the one in use.
        """
        if self.wrapper is None:
            return ""
        return f" (as in {self.wrapper.with_options(options, inner_name)})"

    def _with_required_changes(self, option: str, **keywords: str) -> str:
        """Suggest the keywords that turn an option on, and all else that must change for it."""
        refusing = [name for name in self.chosen if name and not combinations.allows(name, option)]
        student_t = "StudentTCovariance" if self.estimator else "tj.StudentT"
        changes = [_CHANGES.get(name, (f"with {student_t}", {})) for name in refusing]
        required = {name: value for _, more in changes for name, value in more.items()}
        example = self.whole_call(
            student_t if combinations.HUBER in refusing else None, **keywords, **required
        )
        words = ", and ".join(words for words, _ in changes)
        return _keywords(keywords) + (example or f" ({words})" * bool(words))

    def suggest_tyler(self, is_another_estimator: bool, **options: str) -> str:
        """Suggest options that need `TylerCovariance`, in place of any other estimator."""
        example = self.whole_call("TylerCovariance", **options)
        return "TylerCovariance with " * is_another_estimator + _keywords(options) + example

    def suggest_omit(self) -> str:
        return self.options(nan_policy='"omit"')

    def suggest_diagonal(self) -> str:
        return self.options(target='"diagonal"')

    def suggest_location(self, name: str) -> str:
        return self.options(location=f'"{name}"')

    def suggest_marginalize(self) -> str:
        return self._with_required_changes(combinations.MARGINALIZE, nan_policy='"marginalize"')

    def suggest_rank(self, rank: int) -> str:
        return self._with_required_changes(combinations.RANK, rank=str(rank))

    def suggest_shrinkage(self) -> str:
        """Suggest a shrinkage that works whatever the units of the columns."""
        if self.is_shrunk and self.has_target:
            return "a larger shrinkage" + self.whole_call(shrinkage="1.0", target='"diagonal"')
        return self._with_required_changes(combinations.SHRINKAGE, shrinkage='"cv"')

    def suggest_fixed_df(self) -> str:
        return self.options(df="4") if self.estimator else "family=tj.StudentT(4)"

    def if_masked(self) -> str:
        """Return the remedy for a masked array under `nan_policy="raise"`."""
        other = f", or {self.suggest_marginalize()}" * self.allows(combinations.MARGINALIZE)
        effect = "leaves their rows out" if self.epochs else "gives their rows weights of 0"
        return f"They count as missing under {self.suggest_omit()}, which {effect}{other}."

    def too_few_rows(self, n: int, p: int, rows: str = "rows") -> str:
        """Return the message for n ≤ p. `rows` says which rows were counted."""
        hint = EPOCHS_HINT if self.epochs else ORIENTATION_HINT
        return (
            f"No estimator exists: X has {n} {rows} and {p} columns to fit, and it needs more rows "
            f"than columns. {hint} Otherwise use {self.suggest_shrinkage()}."
        )


def advise_64_bits(X: AnyArray) -> str | None:
    """Say what the user must do to solve for X in 64 bits, or return None if it is so already."""
    steps = []
    if not jax.config.read("jax_enable_x64"):
        steps.append('turn on 64 bits with jax.config.update("jax_enable_x64", True)')
    if X.dtype.char in "fF":
        steps.append(f"pass {'complex128' if jnp.iscomplexobj(X) else 'float64'} data")
    return " and ".join(steps) or None


def or_use_64_bits(X: AnyArray) -> str:
    """Return `advise_64_bits` as the last clause of a remedy, or "" if it has none."""
    return f", or {remedy}" if (remedy := advise_64_bits(X)) else ""
