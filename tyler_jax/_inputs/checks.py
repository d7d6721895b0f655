"""Check the shapes, dtypes and names of arguments before a solve, and cast the arrays."""

import itertools
from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .advice import ORIENTATION_HINT
from .arrays import AnyArray, cast, working_dtype
from .conversion import ArrayReader, as_numeric

MAX_FEATURES = 65_536  # At this p, one p × p matrix takes 34 GB.
DEFAULT_TOL = {32: 1e-4, 64: 1e-8}  # For each number of bits, about half of the digits.
NAN_POLICIES = ("raise", "omit", "marginalize")

_MASKED_REMEDY = "Give them values, as np.ma.filled does, and give their rows weights of 0."


T_co = TypeVar("T_co", covariant=True)
U = TypeVar("U")
V = TypeVar("V")


class Inputs(NamedTuple, Generic[T_co]):
    """The arrays of a problem, or of a batch of problems. None stands for an option not in use.

    A field with the name of an argument of `solve` has that argument's meaning. The entries are as
    the user gave them at first, NumPy or JAX arrays after `check_inputs`, and traced in a program.
    """

    X: T_co
    location: T_co | None = None
    weights: T_co | None = None
    shrinkage: T_co | None = None
    init: T_co | None = None
    parameter: T_co | None = None
    """The family's df or q."""
    observed: T_co | None = None
    """Which entries are not missing. The JAX program sets it, for `nan_policy="marginalize"`."""
    active: T_co | None = None
    """Which coordinates belong to the subspace of the fit. The JAX program sets it, for `rank`."""
    target: T_co | None = None
    """The shrinkage target, if it is a matrix. The rows are normally whitened by it beforehand, so
    the solver gets it only where missing entries prevent that."""
    init_location: T_co | None = None
    """The start of a joint location, if `init` was given as a `Result`."""
    init_df: T_co | None = None
    """The start of an estimated df, if `init` was given as a `Result`."""

    def without_start(self) -> "Inputs[T_co]":
        """Return the inputs without `init`, and without the location and df that came with it."""
        return self._replace(init=None, init_location=None, init_df=None)

    def map(self, function: Callable[[T_co], U]) -> "Inputs[U]":
        """Apply a function to each entry that is not None."""
        return Inputs._make(None if a is None else function(a) for a in self)

    def map_with(self, function: Callable[[T_co, V], U], other: "Inputs[V]") -> "Inputs[U]":
        """Apply a function to each entry and its counterpart in `other`, if neither is None."""
        pairs = zip(self, other, strict=True)
        return Inputs._make(None if a is None or b is None else function(a, b) for a, b in pairs)


CORE_NDIMS = Inputs(
    X=2,
    location=1,
    weights=1,
    shrinkage=0,
    init=2,
    parameter=0,
    observed=2,
    active=1,
    target=2,
    init_location=1,
    init_df=0,
)
"""The number of axes that each input has after its batch axes."""


def is_one(length: object) -> bool:
    """Tell whether an axis is known to have length 1. In an export a length may be symbolic."""
    return isinstance(length, int) and length == 1


def can_broadcast(first: tuple[int, ...], second: tuple[int, ...]) -> bool:
    """Tell whether two shapes broadcast against each other. A length may be symbolic."""
    pairs = zip(reversed(first), reversed(second), strict=False)
    return all(a == b or is_one(a) or is_one(b) for a, b in pairs)


def broadcast_shape(shapes: Iterable[tuple[int, ...]]) -> tuple[int, ...]:
    """Return the shape to which these compatible shapes broadcast. A length may be symbolic."""
    axes = itertools.zip_longest(*map(reversed, shapes), fillvalue=1)
    return tuple(next((n for n in axis if not is_one(n)), 1) for axis in axes)[::-1]


def batch_of(inputs: Inputs[AnyArray]) -> tuple[int, ...]:
    """Return the shape of the batch, to which the batch axes of all checked inputs broadcast."""
    shapes = [
        a.shape[: a.ndim - core_ndim]
        for a, core_ndim in zip(inputs, CORE_NDIMS)  # noqa: B905
        if a is not None and core_ndim is not None and a.ndim > core_ndim
    ]
    return broadcast_shape(shapes) if shapes else ()


def member_at(given: Inputs[AnyArray], index: tuple[int, ...]) -> Inputs[np.ndarray]:
    """Return the inputs of one problem, as NumPy arrays, from a batch that they broadcast to."""

    def pick(a: AnyArray, core_ndim: int) -> np.ndarray:
        own = index[len(index) - (a.ndim - core_ndim) :]
        return np.asarray(np.asarray(a)[tuple(k % n for k, n in zip(own, a.shape, strict=False))])

    return given.map_with(pick, CORE_NDIMS)


def check_inputs(
    inputs: Inputs[object],
    init_name: str = "init",
    parameter_name: str = "",
    if_masked: str | Callable[[], str] | None = _MASKED_REMEDY,
    shrinkage_rule: str | None = "auto",
    broadcasts: bool = True,
    limits_columns: bool = True,
) -> Inputs[AnyArray]:
    """Convert the inputs to numeric arrays in their own precision, and check their shapes.

    `init_name` and `parameter_name` are what messages call those inputs. `if_masked` is that of
    `ArrayReader`, and applies to X. `shrinkage_rule` is the one to advise for a bad factor. Unless
    `broadcasts`, the other inputs may not add to the batch of X. If `limits_columns`, p may not
    exceed `MAX_FEATURES`.
    """
    reader = ArrayReader(if_masked)
    X = reader.read(inputs.X, "X")
    if X.ndim < 2:
        raise ValueError(
            f"X must have shape (..., n, p), with samples as rows; got shape {X.shape}. "
            "For a single feature pass X[:, None]."
        )
    batch, (n, p) = X.shape[:-2], X.shape[-2:]
    if n == 0 or p == 0:
        raise ValueError(f"X has no {'rows' if n == 0 else 'columns'}: its shape is {X.shape}.")
    if limits_columns and p > MAX_FEATURES:
        raise ValueError(
            f"X has p = {p:,} columns and the limit is {MAX_FEATURES:,}, as the result is p x p. "
            f"{ORIENTATION_HINT} Otherwise reduce the dimension first."
        )

    batched = [("X", X.shape, batch)] if batch else []

    def option(value: object, name: str, core: tuple[int, ...], real: bool) -> AnyArray | None:
        if value is None:
            return None
        array = (
            np.asarray(value)
            if type(value) is float
            else ArrayReader(time_unit=reader.time_unit).read(value, name)
        )
        if real and array.dtype.kind == "c":
            raise TypeError(f"{name} must be real here; got dtype {array.dtype}.")
        if array.shape != core:
            own = _checked_batch_axes(array.shape, name, core, None if broadcasts else batch)
            batched.append((name, array.shape, own))
            _check_last_broadcasts(batched)
        return array

    real = X.dtype.kind != "c"
    return Inputs(
        X,
        option(inputs.location, "location", (p,), real),
        option(inputs.weights, "weights", (n,), True),
        _checked_shrinkage(option(inputs.shrinkage, "shrinkage", (), True), shrinkage_rule, batch),
        option(inputs.init, init_name, (p, p), real),
        option(inputs.parameter, parameter_name, (), True),
        target=option(inputs.target, "target", (p, p), real),
        init_location=option(inputs.init_location, "init.location", (p,), real),
        init_df=option(inputs.init_df, "init.df", (), True),
    )


def _checked_batch_axes(
    shape: tuple[int, ...], name: str, core: tuple[int, ...], batch: tuple[int, ...] | None
) -> tuple[int, ...]:
    """Return the axes before `core`. If `batch` is given, they must broadcast to it."""
    split = len(shape) - len(core)
    fits = split >= 0 and shape[split:] == core
    if batch is None:
        expected = f"{core}, after any batch axes,"
    else:
        fits = fits and broadcast_shape([shape[:split], batch]) == batch
        expected = f"{core} or {batch + core}" if batch else f"{core}"
    if not fits:
        raise ValueError(f"{name} must have shape {expected} to fit X; got {shape}.")
    return shape[:split]


def _check_last_broadcasts(batched: list[tuple[str, tuple[int, ...], tuple[int, ...]]]) -> None:
    """Raise unless the last array broadcasts with the others. Each is a name, shape and batch."""
    *others, (name, shape, batch) = batched
    for other_name, other_shape, other in others:
        if not can_broadcast(batch, other):
            raise ValueError(
                f"The batch axes of {other_name} and {name} do not broadcast: {other_name} has "
                f"shape {other_shape}, with the batch {other}, and {name} has shape {shape}, with "
                f"the batch {batch}. Give them equal lengths or, to solve for every pair, pass "
                f"{name} with shape {batch + (1,) * len(other) + shape[len(batch) :]}."
            )


def _checked_shrinkage(
    shrinkage: AnyArray | None, rule: str | None, batch: tuple[int, ...]
) -> AnyArray | None:
    """Check the range of the shrinkage factor, and return None if it is 0 throughout.

    Zeros are kept if they add axes to `batch`, which is that of X.
    A JAX array is not read here, as that would wait for its device. The status reports it instead.
    """
    if not isinstance(shrinkage, np.ndarray):
        return shrinkage
    if not np.all((shrinkage >= 0) & (shrinkage <= 1)):
        other = f' or be "{rule}"' if rule else ""
        raise ValueError(f"shrinkage must lie in [0, 1]{other}; got {shrinkage}.")
    adds_axes = broadcast_shape([shrinkage.shape, batch]) != batch
    return shrinkage if shrinkage.any() or adds_axes else None


def input_dtypes(dtype: np.dtype) -> Inputs[np.dtype]:
    """Return the type of each input, if X has the type `dtype`."""
    real, mask = jnp.finfo(dtype).dtype, np.dtype(bool)
    return Inputs(dtype, dtype, real, real, dtype, real, mask, mask, dtype, dtype, real)


def cast_inputs(inputs: Inputs[AnyArray], dtype: np.dtype | None = None) -> Inputs[AnyArray]:
    """Cast the NumPy arrays among checked inputs to `dtype`, by default the working precision."""
    return inputs.map_with(cast, input_dtypes(working_dtype(inputs.X) if dtype is None else dtype))


def conform_inputs(inputs: Inputs[AnyArray]) -> Inputs[jax.Array]:
    """Return JAX arrays in the working precision, all with the same number of batch axes."""
    batch_ndim = len(batch_of(inputs))

    def conform(array: AnyArray, dtype_and_ndim: tuple[np.dtype, int]) -> jax.Array:
        dtype, core_ndim = dtype_and_ndim
        lacking = batch_ndim + core_ndim - array.ndim
        return jnp.expand_dims(jnp.asarray(array).astype(dtype), tuple(range(lacking)))

    dtypes = input_dtypes(working_dtype(inputs.X))
    return inputs.map_with(conform, dtypes.map_with(lambda dtype, ndim: (dtype, ndim), CORE_NDIMS))


def check_choice(value: object, name: str, choices: tuple[str, ...], other: str = "") -> None:
    """Raise unless the value is one of the strings. `other` names any other accepted values."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(f'"{choice}"' for choice in choices)
        raise ValueError(f"Unknown {name} {value!r}. Choose one of {listed}{other}.")


def is_automatic(shrinkage: object, rules: tuple[str, ...] = ("auto",)) -> bool:
    """Tell whether the shrinkage is the name of a rule. Raise if that is not among `rules`."""
    if isinstance(shrinkage, str):
        check_choice(shrinkage, "shrinkage", rules, ", or a number in [0, 1]")
    return isinstance(shrinkage, str)


def check_count(value: object, name: str) -> None:
    """Raise unless the value is a positive integer."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ValueError(f"{name} must be an integer of at least 1; got {value!r}.")


def check_row_weights(values: np.ndarray, name: str) -> None:
    """Raise if any of the rows' weights is negative or not finite."""
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"{name} must be finite and not negative. To leave a row out, give it 0.")


def tolerance(tol: object, X: AnyArray) -> AnyArray:
    """Return `tol` or its default as a scalar array, so that a new value needs no compilation."""
    real = jnp.finfo(working_dtype(X)).dtype
    if tol is None:
        return np.asarray(DEFAULT_TOL[8 * real.itemsize], real)
    value = as_numeric(tol, "tol")
    if value.shape or value.dtype.kind == "c" or (isinstance(value, np.ndarray) and not value >= 0):
        raise ValueError(f"tol must be one number that is not negative; got {tol!r}.")
    return value.astype(real)
