"""Remedies, in words that fit the entry that was called and the options that were given."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from . import combinations as table

ORIENTATION_HINT = "Rows are samples and columns are features: if X is transposed, pass X.T."
EPOCHS_HINT = "X is (epochs, channels, times): an epoch's rows are its times, and columns channels."


class Advice(NamedTuple):
    chosen: tuple[str | None, ...] = ()
    """The options, by their names in the table of combinations."""
    estimator: bool = False
    """Whether the entry is a scikit-learn estimator."""
    epochs: bool = False
    """Whether the entry is the transformer of epochs."""

    def member_name(self, index: tuple[int, ...]) -> str:
        number = index[0] if len(index) == 1 else index
        return f"Epoch {number}" if self.epochs else f"Member {number} of the batch"

    @property
    def weights_name(self) -> str:
        return "sample_weight" if self.estimator else "weights"

    @property
    def is_shrunk(self) -> bool:
        return table.SHRINKAGE in self.chosen

    @property
    def has_target(self) -> bool:
        return table.TARGET in self.chosen

    def shrunk(self) -> "Advice":
        return self._replace(chosen=(*self.chosen, table.SHRINKAGE))

    def allows(self, option: str) -> bool:
        return table.allows(*self.chosen, option)

    def _required_changes(self, option: str) -> str:
        """Name what else must change for an option to be taken."""
        changes = dict.fromkeys(table.SOLVERS, 'with variant "auto", "anderson" or "fpi"')
        changes |= {
            table.AUTOMATIC_SHRINKAGE: 'with target "diagonal"',
            table.NONLINEAR: 'with shrinkage "auto"',
            table.HUBER: f"with {'StudentTCovariance' if self.estimator else 'tj.StudentT'}",
            table.MARGINALIZE: 'with nan_policy "omit"',
            table.RANK: "without rank",
        }
        needed = [changes[name] for name in self.chosen if name and not table.allows(name, option)]
        return f" ({', and '.join(needed)})" if needed else ""

    def suggest_marginalize(self) -> str:
        return 'nan_policy="marginalize"' + self._required_changes(table.MARGINALIZE)

    def suggest_rank(self, rank: int) -> str:
        return f"rank={rank}" + self._required_changes(table.RANK)

    def suggest_shrinkage(self) -> str:
        """Name a shrinkage that works in any units."""
        if self.is_shrunk and self.has_target:
            return "a larger shrinkage"
        target = ', target="diagonal"' * (not self.has_target)
        return f'shrinkage="auto"{target}' + self._required_changes(table.SHRINKAGE)

    def allows_auto_shrinkage(self) -> bool:
        """Tell whether the shrinkage can be automatic without a target."""
        return all(table.allows(name, table.AUTOMATIC_SHRINKAGE) for name in self.chosen)

    def suggest_fixed_df(self) -> str:
        return "df=4" if self.estimator else "family=tj.StudentT(4)"

    def if_masked(self) -> str:
        other = ', or nan_policy="marginalize"' * self.allows(table.MARGINALIZE)
        return (
            'They count as missing under nan_policy="omit", which gives their rows weights of 0'
            f"{other}."
        )

    def too_few_rows(self, n: int, p: int, rows: str = "rows") -> str:
        hint = EPOCHS_HINT if self.epochs else ORIENTATION_HINT
        return (
            f"No estimator exists: X has {n} {rows} and {p} columns to fit, and it needs more rows "
            f"than columns. {hint} Otherwise use {self.suggest_shrinkage()}."
        )


def advise_64_bits(X: Any) -> str | None:
    """Return what it takes to solve for X in 64 bits, or None if that is being done."""
    steps = []
    if not jax.config.read("jax_enable_x64"):
        steps.append('turn on 64 bits with jax.config.update("jax_enable_x64", True)')
    if X.dtype.char in "fF":
        steps.append(f"pass {'complex128' if jnp.iscomplexobj(X) else 'float64'} data")
    return " and ".join(steps) or None


def or_use_64_bits(X: Any) -> str:
    return f", or {remedy}" if (remedy := advise_64_bits(X)) else ""
