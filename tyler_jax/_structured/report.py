"""Turn the status of a structured fit into an error or a warning with a cause and a remedy."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .._dispatch.request import check_parameter
from .._inputs.advice import ORIENTATION_HINT, Advice, advise_64_bits, or_use_64_bits
from .._inputs.arrays import AnyArray, loses_digits, working_dtype
from .._inputs.caller import warn
from .._inputs.checks import Inputs
from .._report.columns import format_columns, why_out_of_range
from .._report.members import member_of, to_numpy
from .._report.messages import raise_or_warn, worst_member
from .._status import NoSolutionError, Status
from .factor import Factor
from .pipeline import StructuredSolve
from .result import StructuredResult

_NEAR_FLOOR = 1.01  # A noise variance within this factor of its floor counts as being at it.


class Call(NamedTuple):
    """A checked call of `solve_structured`, with the methods that word its errors and warnings."""

    solve: StructuredSolve
    inputs: Inputs[AnyArray]
    tol: AnyArray
    labels: list[Hashable] | None
    """The names of the columns, if X had any."""
    advice: Advice = Advice()

    def check_row_count(self) -> None:
        """Raise if the shape of X shows that it has too few rows."""
        if isinstance(n := self.inputs.X.shape[-2], int) and (
            text := self._why_too_few(n, self.inputs)
        ):
            raise NoSolutionError(text)

    def report(self, fit: StructuredResult, warning: type[Warning]) -> None:
        """Raise or warn for the worst status in a concrete fit, and for noise at its floor."""
        statuses = to_numpy(fit.status)
        self._warn_of_floor(fit)
        if not statuses.any():
            return
        index = worst_member(statuses)
        status = statuses[index]
        if status < Status.NO_SOLUTION:
            steps, residual = to_numpy(fit.num_steps)[index], to_numpy(fit.residual)[index]
            text = self._why_not_converged(status, steps, residual)
        elif (member := member_of(self.inputs, index)) is None:
            text = f"The status is {Status(status).name}. Solve on one host to learn the cause."
        elif status == Status.INVALID_INPUT:
            text = self._why_invalid(member)
        else:
            text = self._why_no_solution(member, to_numpy(fit.location)[index])
        raise_or_warn(text, statuses, self.advice, warning, status)

    def _warn_of_floor(self, fit: StructuredResult) -> None:
        if not isinstance(structure := fit.structure, Factor) or not (mask := at_floor(fit)).any():
            return
        index, (n, p) = tuple(np.argwhere(mask)[0, :-1].tolist()), self.inputs.X.shape[-2:]
        text = (
            f"The noise variance of {format_columns(np.flatnonzero(mask[index]), self.labels)} is "
            f"at its floor, {100 * structure.min_uniqueness:g}% of the column's fitted variance (a "
            "Heywood case). "
        )
        if n < p and not self.advice.estimator:
            text += (
                "With fewer rows than columns a factor may have collapsed onto one row, which "
                f"inflates Q along that row. Pass shrinkage={1 - n / (2 * p):.4g}, with columns "
                "in one unit. "
            )
        text += (
            "Look for too many factors, columns that nearly repeat others, and repeated rows. Or "
            "standardise the columns and pass a larger shrinkage."
        )
        if not self.advice.estimator:
            text += " If the noise is truly so small, pass tj.Factor a lower min_uniqueness."
        warn(f"{self.advice.member_name(index)}: {text}" if index else text)

    def _why_too_few(self, n: int, inputs: Inputs[AnyArray], rows: str = "rows") -> str | None:
        """Return a message if n rows are too few, or None."""
        structure, rho = self.solve.structure, inputs.shrinkage
        is_shrunk = rho is not None and (not isinstance(rho, np.ndarray) or bool(rho.any()))
        needed = 1 if is_shrunk else structure.min_rows(inputs.X.shape[-1])
        needed += self.solve.location is not None
        if n >= needed:
            return None
        fewer = "fit fewer factors, or " * isinstance(structure, Factor)
        remedy = "add rows" if is_shrunk or n < 1 else f"{fewer}pass a shrinkage such as 0.5"
        centre = " with an estimated centre" * (self.solve.location is not None)
        return (
            f"Too few rows: {structure} needs at least {needed} {rows}{centre}, and X has "
            f"{n}. {ORIENTATION_HINT} Otherwise {remedy}."
        )

    def _why_invalid(self, member: Inputs[np.ndarray]) -> str:
        X, w, name = member.X, _weights(member), self.advice.weights_name
        if (bad := ~(np.isfinite(w) & (w >= 0))).any():
            return f"{name} must be finite and not negative; entry {bad.argmax()} is {w[bad][0]}."
        if (bad := ~np.isfinite(X).all(1) & (w > 0)).any():
            return (
                f"X has NaN or infinity in row {bad.argmax()} ({bad.sum()} such rows in all). To "
                f"skip them, pass {name}=np.isfinite(np.asarray(X, complex)).all(axis=-1)."
            )
        if member.location is not None and not np.isfinite(member.location).all():
            return 'location has NaN or infinity. Pass a finite centre, or location="median".'
        if member.shrinkage is not None and not 0 <= member.shrinkage <= 1:
            return f"shrinkage must lie in [0, 1]; got {member.shrinkage}."
        if member.parameter is not None:
            check_parameter(self.solve.family, member.parameter)
        if member.init is not None and not np.isfinite(member.init).all():
            return (
                "init is a failed fit, whose parameters are NaN. Pass one that converged, or None."
            )
        dtype, remedy = working_dtype(X), or_use_64_bits(X)
        if text := why_out_of_range(X[w > 0], dtype, self.labels):
            return f"{text}{remedy}."
        offset = " or offset" * loses_digits(X, dtype)
        return (
            f"{dtype} cannot hold the range{offset} of X or Q. Centre and rescale the data{remedy}."
        )

    def _why_no_solution(self, member: Inputs[np.ndarray], location: np.ndarray) -> str:
        X = member.X[_weights(member) > 0]
        differs = (location if self.solve.location is None or not len(X) else X[0]) != X
        count = len(X) if self.solve.location else int((location != X).any(1).sum())
        if text := self._why_too_few(count, member, "usable rows (with a weight, not the centre)"):
            return text
        shrink = "a larger shrinkage" if member.shrinkage else "a shrinkage such as 0.5"
        if len(constant := np.flatnonzero(~differs.any(0))):
            names, fraction = format_columns(constant, self.labels), len(constant) / X.shape[1]
            return (
                f"No estimator exists: X is constant in {names}. Pass a shrinkage well above the "
                f"fraction of such columns, {fraction:.2g}, or drop them and fit the rest."
            )
        hint = advise_64_bits(member.X)
        return (
            f"No estimator was found: Q becomes singular, as the rows are too few for "
            f"{self.solve.structure} or too many lie in one subspace. Look for repeated rows and "
            f"for columns that are mostly zero, or pass {shrink}."
            + f" A fitted df can also fall to 0: pass {self.advice.suggest_fixed_df()}."
            * self.solve.automatic_df
            + f" If rounding may be the cause, {hint}." * bool(hint)
        )

    def _why_not_converged(self, status: int, steps: int, residual: float) -> str:
        tol, limit = float(self.tol), "max_iter" if self.advice.estimator else "max_steps"
        if residual <= tol:
            return (
                f"The spatial median has not converged to tol={tol:.1e}. Raise tol, or remove the "
                f"columns' offsets{or_use_64_bits(self.inputs.X)}."
            )
        where = f"a residual of {residual:.1e}, above tol={tol:.1e}"
        other = ' A joint centre can also be caught at a row: use location="median".'
        other *= self.solve.location == "joint" and self.solve.family.scale_free
        if status == Status.STALLED:
            remedy = advise_64_bits(self.inputs.X) or "pass a larger shrinkage"
            return f"Progress stopped at {where}. Raise tol, or {remedy}.{other}"
        fewer = "fit fewer factors or " * isinstance(self.solve.structure, Factor)
        return (
            f"The budget ran out after {steps} steps, with {where}. Raise {limit}. If that does "
            f"not help, the rows may be too few: {fewer}pass a larger shrinkage.{other}"
        )


def at_floor(fit: StructuredResult) -> np.ndarray:
    """Tell which noise variances of a factor model are at their floor. A failed fit has none."""
    assert isinstance(fit.structure, Factor)
    loadings, noise = map(to_numpy, fit.parameters)
    return np.asarray(noise <= _NEAR_FLOOR * fit.structure.floor(loadings))


def _weights(member: Inputs[np.ndarray]) -> np.ndarray:
    return np.ones(len(member.X)) if member.weights is None else member.weights
