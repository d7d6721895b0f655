"""Word the remedies in messages, to suit the function that was called and its options."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from . import combinations
from .arrays import AnyArray

ORIENTATION_HINT = "Rows are samples and columns are features: if X is transposed, pass X.T."
EPOCHS_HINT = "X is (epochs, channels, times): an epoch's rows are its times, and columns channels."


class Advice(NamedTuple):
    """A description of a call, with methods that word the remedies which that call accepts."""

    chosen: tuple[str | None, ...] = ()
    """The options in use, by their names in `combinations`. None stands for one not in use."""
    estimator: bool = False
    """Whether the user called a scikit-learn estimator, and not `solve`."""
    epochs: bool = False
    """Whether the user called `Covariances`, for which each member of the batch is an epoch."""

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

    def _required_changes(self, option: str) -> str:
        """Say in parentheses what else must change to allow an option, or return ""."""
        changes = dict.fromkeys(combinations.SOLVERS, 'with variant "auto", "anderson" or "fpi"')
        changes |= {
            combinations.AUTOMATIC_SHRINKAGE: 'with target "diagonal"',
            combinations.NONLINEAR: 'with shrinkage "cv"',
            combinations.HUBER: f"with {'StudentTCovariance' if self.estimator else 'tj.StudentT'}",
            combinations.MARGINALIZE: 'with nan_policy "omit"',
            combinations.RANK: "without rank",
        }
        needed = [
            changes[name] for name in self.chosen if name and not combinations.allows(name, option)
        ]
        return f" ({', and '.join(needed)})" if needed else ""

    def suggest_marginalize(self) -> str:
        return 'nan_policy="marginalize"' + self._required_changes(combinations.MARGINALIZE)

    def suggest_rank(self, rank: int) -> str:
        return f"rank={rank}" + self._required_changes(combinations.RANK)

    def suggest_shrinkage(self) -> str:
        """Suggest a shrinkage that works whatever the units of the columns."""
        if self.is_shrunk and self.has_target:
            return "a larger shrinkage"
        return 'shrinkage="cv"' + self._required_changes(combinations.SHRINKAGE)

    def suggest_fixed_df(self) -> str:
        return "df=4" if self.estimator else "family=tj.StudentT(4)"

    def if_masked(self) -> str:
        """Return the remedy for a masked array under `nan_policy="raise"`."""
        other = ', or nan_policy="marginalize"' * self.allows(combinations.MARGINALIZE)
        return (
            'They count as missing under nan_policy="omit", which gives their rows weights of 0'
            f"{other}."
        )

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
