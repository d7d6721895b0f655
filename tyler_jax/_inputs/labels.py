"""The labels of frames and series, which must agree before they are read by position."""

from typing import Any

import numpy as np

from .caller import warn
from .checks import Inputs
from .conversion import as_numeric, columns_of


def of_columns(X: Any, p: int) -> list[Any] | None:
    """Return a label for each of the p columns that X was read as, if it has that many."""
    columns = columns_of(X)
    return columns if columns and len(columns) == p else None


def name_of_column(j: int, labels: list[Any] | None) -> str:
    return f"column {j}" if labels is None else f"column {labels[j]!r}"


def aligned(inputs: Inputs, weights_name: str = "weights") -> Inputs:
    """Put a centre and matrices in the order of X's columns, and check that of `weights`."""
    X, location, weights = inputs.X, inputs.location, inputs.weights
    columns = columns_of(X)
    if columns is None:
        return inputs
    if _is_series(location) and (
        order := _column_positions(list(location.index), columns, "location")
    ):
        location = location.iloc[order]
    init, target = (
        _reorder_matrix(inputs.init, columns, "init"),
        _reorder_matrix(inputs.target, columns, "target"),
    )
    labelled = _is_series(weights) and hasattr(X, "iloc") and len(weights) == len(X)
    if labelled and not weights.index.equals(X.index) and weights.index.isin(X.index).all():
        warn(
            f"{weights_name} has the row labels of X in another order, and is read by position. "
            f"To go by label pass {weights_name}.loc[X.index], and by position "
            f"{weights_name}.to_numpy()."
        )
    return inputs._replace(location=location, init=init, target=target)


def _reorder_matrix(A: Any, columns: list[Any], name: str) -> Any:
    if labels := columns_of(A):
        across = _column_positions(labels, columns, name)
        down = _column_positions(list(A.index), columns, name) if hasattr(A, "iloc") else None
        if order := across or down:  # An axis without labels is in the order of the other.
            return as_numeric(A, name)[np.ix_(down or order, across or order)]
    return A


def _is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and not hasattr(value, "columns")


def _column_positions(labels: list[Any], columns: list[Any], name: str) -> list[int] | None:
    """Return where each column is among the labels, or None if these say nothing of the order."""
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
