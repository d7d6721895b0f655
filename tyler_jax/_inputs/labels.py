"""Match the labels of data frames and series to those of X, before reading by position."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, TypeGuard, TypeVar

import numpy as np

from .arrays import AnyArray
from .caller import warn
from .checks import Inputs
from .conversion import as_numeric, columns_of

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")


def of_columns(X: object, p: int) -> list[Hashable] | None:
    """Return the column labels of X, or None unless it has exactly p.

    A data frame has fewer labels than the array has columns if one of its columns holds vectors.
    """
    columns = columns_of(X)
    return columns if columns and len(columns) == p else None


def name_of_column(j: int, labels: list[Hashable] | None) -> str:
    return f"column {j}" if labels is None else f"column {labels[j]!r}"


def aligned(inputs: Inputs[object], weights_name: str = "weights") -> Inputs[object]:
    """Reorder a labelled location, `init` and target to match the columns of X.

    Weights are always read by position, with a warning if their labels suggest another order.
    """
    X, location, weights = inputs.X, inputs.location, inputs.weights
    columns = columns_of(X)
    if columns is None:
        return inputs
    if _is_series(location) and (
        order := _column_positions(list(location.index), columns, "location")
    ):
        location = location.iloc[order]
    init = _reorder_matrix(inputs.init, columns, "init")
    target = _reorder_matrix(inputs.target, columns, "target")
    if (
        _is_series(weights)
        and _is_pandas(X)
        and len(weights) == len(X)
        and not weights.index.equals(X.index)
        and weights.index.isin(X.index).all()
    ):
        warn(
            f"{weights_name} has the row labels of X in another order, and is read by position. "
            f"To go by label pass {weights_name}.loc[X.index], and by position "
            f"{weights_name}.to_numpy()."
        )
    return inputs._replace(location=location, init=init, target=target)


def _reorder_matrix(A: T, columns: list[Hashable], name: str) -> T | AnyArray:
    """Put both axes of a data frame in the order of `columns`. Return all else as it is."""
    if labels := columns_of(A):
        column_order = _column_positions(labels, columns, name)
        row_order = _column_positions(list(A.index), columns, name) if _is_pandas(A) else None
        # An axis without labels is taken to be in the order of the other.
        if order := column_order or row_order:
            return as_numeric(A, name)[np.ix_(row_order or order, column_order or order)]
    return A


def _is_series(value: object) -> TypeGuard["pd.Series"]:
    return hasattr(value, "iloc") and not hasattr(value, "columns")


def _is_pandas(frame: object) -> TypeGuard["pd.DataFrame"]:
    """Tell whether a data frame is pandas', which alone has labels for its rows."""
    return hasattr(frame, "iloc")


def _column_positions(
    labels: list[Hashable], columns: list[Hashable], name: str
) -> list[int] | None:
    """Return each column's position among the labels, or None if they say nothing of the order.

    Labels that match only in part raise an error, unless they are the default 0, 1, 2, ….
    """
    if labels == columns:
        return list(range(len(labels)))
    if len(labels) != len(columns) or not set(labels) & set(columns):
        return None
    places = {label: place for place, label in enumerate(labels)}
    if len(places) < len(labels) or set(labels) != set(columns):
        if labels == list(range(len(labels))):
            return None
        raise ValueError(
            f"The labels of {name} do not match the columns of X one to one. Give it the same "
            f"labels, or pass {name}.to_numpy() to go by position."
        )
    return [places[column] for column in columns]
