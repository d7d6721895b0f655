"""Let messages quote the whole call of an estimator that wraps another.

`RobustEnvelope`, `Covariances` and `RobustCovariance` take options only through `estimator=`, so a
bare `shrinkage="cv"` is advice that their users cannot follow.
"""

import contextlib
import functools
import inspect
import numbers
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np
from sklearn.base import BaseEstimator

from .._inputs.advice import WrapperCall, WrapperKind

# This is a context variable, as an attribute of the fit would be pickled with it, and would not
# reach its pilots and refits.
_CALL: ContextVar[tuple[BaseEstimator, BaseEstimator, WrapperKind] | None] = ContextVar(
    "call", default=None
)


@contextlib.contextmanager
def called_through(owner: BaseEstimator, inner: BaseEstimator, kind: WrapperKind) -> Iterator[None]:
    """Word all remedies in this context for `owner`, whose argument `estimator` is `inner`."""
    token = _CALL.set((owner, inner, kind))
    try:
        yield
    finally:
        _CALL.reset(token)


def current_call() -> WrapperCall | None:
    """Return the call that `called_through` has set, or None outside its context."""
    call = _CALL.get()
    return None if call is None else describe_call(*call)


def describe_call(owner: BaseEstimator, inner: BaseEstimator, kind: WrapperKind) -> WrapperCall:
    """Return the source code of `owner`, with `inner` as its argument `estimator`."""
    return WrapperCall(
        kind, type(owner).__name__, _arguments(owner), type(inner).__name__, _arguments(inner)
    )


def source_code(name: str, value: object) -> str:
    """Write an argument's value as a user would. An array or an object is written as `name`."""
    if isinstance(value, str):
        return f'"{value}"'
    return str(value) if isinstance(value, numbers.Number | np.bool_ | None) else name


def _arguments(estimator: BaseEstimator) -> dict[str, str]:
    """Return the source code of the arguments that are not at their defaults, but `estimator`."""
    cls: type = type(estimator)
    found = {}
    for name, parameter in _parameters(cls).items():
        value = getattr(estimator, name, parameter.default)
        if name == "estimator":
            continue
        if (source := source_code(name, value)) != source_code(name, parameter.default):
            found[name] = source
    return found


@functools.cache
def _parameters(cls: type) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(cls).parameters
    return {name: each for name, each in parameters.items() if each.kind != each.VAR_KEYWORD}
