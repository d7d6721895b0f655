"""Give the constant columns of the outlier detector's fit the variances that it needs.

The target `"diagonal"` gives such a column the scale of the others, which suits a whitener or a
portfolio. A detector must instead flag any new row that differs there. A constant column is
uncorrelated with the rest, so its variance can be set after the fit.
"""

import numpy as np

from .._backends import numpy_backend
from .._inputs.checks import Inputs
from .._transforms import samples
from .._transforms.column_scales import MIN_CONSTANT_SCALE, column_scales, resolution
from .._transforms.tied_columns import variances_for_outliers
from .base import MEstimator
from .ranking import Counts

_PROBED_ROWS = 16  # A column that varies within this many rows needs no further look.


def differs(X: np.ndarray, value: np.ndarray, stored_dtype: np.dtype) -> np.ndarray:
    """Tell which entries differ from their column's value by more than rounding. NaN does not."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(abs(X - value) > resolution(value, stored_dtype))


def tiny_deviations(value: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Return the standard deviation that each column gets if it always has this value.

    It is a tiny fraction of the value. A column of zeros has no unit, so the least of 1 and
    the other columns' `deviations` stands in for its value.
    """
    return MIN_CONSTANT_SCALE * np.where(value == 0, deviations.min(initial=1), abs(value))


def constant_mask(
    X: np.ndarray, used: np.ndarray, value: np.ndarray, stored_dtype: np.dtype
) -> np.ndarray:
    """Return a mask of the columns in which none of the `used` rows differs from this value."""
    rows = np.flatnonzero(used)
    constant = np.asarray(~differs(X[rows[:_PROBED_ROWS]], value, stored_dtype).any(0))
    constant[constant] = ~differs(X[np.ix_(rows, constant)], value[constant], stored_dtype).any(0)
    return constant


def set_variances(
    fit: MEstimator, X: np.ndarray, in_fit: np.ndarray, weights: np.ndarray, stored_dtype: np.dtype
) -> None:
    """Change the fit in each column that is constant in the rows `in_fit`.

    `weights` are those of all rows, before any trimming. A column that varies among those gets the
    variance of a tied column, and one that does not gets a tiny one. A fit with another target,
    or of a lower rank, stays as it is.
    """
    if not fit._is_shrunk_to_diagonal() or fit.rank_ < X.shape[1]:
        return
    value, deviations = fit.location_, np.sqrt(np.diag(fit.covariance_))
    constant = constant_mask(X, in_fit, value, stored_dtype)
    if not constant.any():
        return
    with np.errstate(all="ignore"):
        given = Inputs(X[:, constant], weights=weights)
        rows = samples.samples_of(numpy_backend, given, "marginalize", X.dtype)
        scales, ties = column_scales(
            numpy_backend, rows, value[None, constant], X.dtype, stored_dtype
        )
        as_tied = scales * np.sqrt(variances_for_outliers(numpy_backend, ties))
    wanted = deviations.copy()
    tiny = tiny_deviations(value[constant], deviations[~constant])
    wanted[constant] = np.where(ties.tied, as_tied, tiny)[0]
    fit._rescale_columns(wanted / deviations)
    fit.dist_ = fit._distances(X)


def held_out_distances(
    fit: MEstimator, X: np.ndarray, counts: Counts, stored_dtype: np.dtype
) -> np.ndarray:
    """Return each row's squared distance in the columns that are constant without it.

    Those are the columns in which exactly one row differs. A new row that differs in a constant
    column is far away. On a sparse table that is common, and the held-out rows must show how
    common. But by the rule of three, a column that is constant in n rows rarely differs in more
    than 3/n of new ones. So only the largest terms count, three for each constant column.
    """
    used, out = np.flatnonzero(counts.rows), np.zeros(len(X))
    # If at most one row differs in a column, the median of any three is the others' value.
    value = np.median(X[used[:3]], axis=0) if isinstance(fit.location, str) else fit.location_
    different = differs(X, value, stored_dtype) & (counts.rows > 0)[:, None]
    differing_counts = np.count_nonzero(different, axis=0)
    columns = np.flatnonzero(differing_counts == 1)
    tiny = tiny_deviations(value, np.sqrt(np.diag(fit.covariance_))[differing_counts > 0])
    rows = different[:, columns].argmax(0)
    squares = ((X[rows, columns] - value[columns]) / tiny[columns]) ** 2
    largest = np.argsort(-squares)[: 3 * np.count_nonzero(differing_counts == 0)]
    np.add.at(out, rows[largest], squares[largest])
    return np.where(counts.rows == counts.single, out, 0)
