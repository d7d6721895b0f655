"""The checks that shapes, dtypes and names allow, before any work."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ._arrays import AnyArray, as_numeric, cast, cast_uncentred, working_dtype

MAX_FEATURES = 65_536

ORIENTATION_HINT = "Rows are samples and columns are features: if X is transposed, pass X.T."


class Inputs(NamedTuple):
    """The arrays of a problem, or of a batch of them. None stands for an option not in use."""

    X: Any
    location: Any = None
    weights: Any = None
    shrinkage: Any = None
    init: Any = None


CORE_RANKS = Inputs(X=2, location=1, weights=1, shrinkage=0, init=2)


def checked(inputs: Inputs, init_name: str = "init") -> Inputs:
    """Convert the inputs to numeric arrays in their own precision, and check their shapes."""
    X = as_numeric(inputs.X, "X")
    if X.ndim < 2:
        raise ValueError(
            f"X must have shape (..., n, p), with samples as rows; got shape {X.shape}. "
            "For a single feature pass X[:, None]."
        )
    *batch, n, p = X.shape
    if n == 0 or p == 0:
        raise ValueError(f"X has no {'rows' if n == 0 else 'columns'}: its shape is {X.shape}.")
    if p > MAX_FEATURES:
        raise ValueError(
            f"X has p = {p:,} columns and the limit is {MAX_FEATURES:,}, as the result is p x p. "
            f"{ORIENTATION_HINT} Otherwise reduce the dimension first."
        )

    def option(value: Any, name: str, core: tuple[int, ...], real: bool) -> AnyArray | None:
        if value is None:
            return None
        array = as_numeric(value, name)
        if real and array.dtype.kind == "c":
            raise TypeError(f"{name} must be real here; got dtype {array.dtype}.")
        _check_shape(array.shape, name, tuple(batch), core)
        return array

    real = X.dtype.kind != "c"
    return Inputs(
        X,
        option(inputs.location, "location", (p,), real),
        option(inputs.weights, "weights", (n,), True),
        _checked_shrinkage(option(inputs.shrinkage, "shrinkage", (), True)),
        option(inputs.init, init_name, (p, p), real),
    )


def _check_shape(
    shape: tuple[int, ...], name: str, batch: tuple[int, ...], core: tuple[int, ...]
) -> None:
    split = len(shape) - len(core)
    fits = 0 <= split <= len(batch) and shape[split:] == core
    if not fits or any(a not in (1, b) for a, b in zip(shape[:split][::-1], batch[::-1])):  # noqa: B905
        expected = f"{core} or {batch + core}" if batch else f"{core}"
        raise ValueError(f"{name} must have shape {expected} to fit X; got {shape}.")


def _checked_shrinkage(shrinkage: AnyArray | None) -> AnyArray | None:
    """Return None for a shrinkage known to be 0. On a device, the status reports its range."""
    if not isinstance(shrinkage, np.ndarray):
        return shrinkage
    if not np.all((shrinkage >= 0) & (shrinkage <= 1)):
        raise ValueError(f'shrinkage must lie in [0, 1] or be "auto"; got {shrinkage}.')
    return shrinkage if shrinkage.any() else None


def _dtypes(X: AnyArray) -> Inputs:
    dtype = working_dtype(X)
    real = jnp.finfo(dtype).dtype
    return Inputs(dtype, dtype, real, real, dtype)


def rounded(inputs: Inputs, centred: bool = True) -> Inputs:
    """Bring the NumPy arrays among checked inputs to the working precision."""
    dtypes = _dtypes(inputs.X)
    X = (cast if centred else cast_uncentred)(inputs.X, dtypes.X)
    options = zip(inputs[1:], dtypes[1:], strict=True)
    return Inputs(X, *(None if a is None else cast(a, dtype) for a, dtype in options))


def uniform(inputs: Inputs) -> Inputs:
    """Give all arrays the working precision and the batch axes of X."""
    batch = inputs.X.shape[:-2]

    def conform(array: AnyArray | None, dtype: np.dtype, rank: int) -> jax.Array | None:
        if array is None:
            return None
        core = array.shape[array.ndim - rank :]
        return jnp.broadcast_to(jnp.asarray(array).astype(dtype), batch + core)

    return Inputs(*map(conform, inputs, _dtypes(inputs.X), CORE_RANKS))


def check_choice(value: Any, name: str, choices: tuple[str, ...], other: str = "") -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(f'"{choice}"' for choice in choices)
        raise ValueError(f"Unknown {name} {value!r}. Choose one of {listed}{other}.")


def is_automatic(shrinkage: Any) -> bool:
    if isinstance(shrinkage, str):
        check_choice(shrinkage, "shrinkage", ("auto",), ", or a number in [0, 1]")
    return isinstance(shrinkage, str)


def check_count(value: Any, name: str) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be an integer of at least 1; got {value!r}.")


def tolerance(tol: Any, X: AnyArray) -> AnyArray:
    """Return the tolerance as a scalar array: it is traced, so a new value compiles nothing."""
    real = _dtypes(X).weights
    if tol is None:
        return np.asarray(1e-8 if real == np.float64 else 1e-4, real)
    value = as_numeric(tol, "tol")
    if value.shape or value.dtype.kind == "c" or (isinstance(value, np.ndarray) and not value >= 0):
        raise ValueError(f"tol must be one number that is not negative; got {tol!r}.")
    return value.astype(real)
