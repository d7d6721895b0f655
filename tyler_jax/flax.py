"""A robust whitening layer for Flax NNX."""

import numbers
import sys
from collections.abc import Hashable, Mapping
from typing import Any, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

try:
    from flax import nnx
except ImportError as error:
    raise ImportError(
        f"tyler_jax.flax could not import Flax ({error}). It needs Flax 0.12.8 or later, and a JAX "
        'that Flax supports: pip install "flax>=0.12.8" "jax!=0.12.2".'
    ) from error

from ._inputs.checks import check_choice, check_count, check_row_weights
from ._inputs.conversion import as_numeric
from ._layers import groups, whitening
from ._solvers import Variant, solver_for
from ._types import ArrayLike, WhiteningMethod

__all__ = ["Whitening"]

_AVERAGES = ("location", "Q", "whitener")


class Whitening(nnx.Module):
    """Whiten groups of features by Tyler's estimator, in the place of `nnx.BatchNorm`.

    All axes but `axis` are pooled into rows. In training, each group is whitened by the batch's
    `solve(rows, variant, location="median", shrinkage=shrinkage, normalize="gaussian")`, with its
    implicit derivative. No feature's variance counts as less than `shrinkage` times its group's
    mean. In evaluation the running averages of those fits are used, and nothing is solved.

    Outputs and gradients are finite for finite input. If a group's solve fails, the group is
    whitened by its running averages, which are not updated, and `num_failures` rises by 1. A single
    row or a constant batch also counts as a failure, but is centred on its own value.

    Args:
        num_features: the length of `axis`.
        group_size: the number of consecutive features that are whitened together, or None for all.
            The last group may be smaller. Keep it below half the rows of a batch.
        shrinkage: the factor in [0, 1] towards the identity. At 0 a dead feature fails the solve.
        method: `"zca"` or `"cholesky"`, as in `Result.whiten`.
        variant: the solver, as in `solve`.
        clip: None, or the largest root mean square of a row's whitened features in a group. A
            longer row is shortened to it, in evaluation too. With outliers, 3 keeps them from
            dominating the loss and its gradient.
        use_running_average: whether to evaluate, and not to train. `eval()`, `train()` and
            `nnx.view` set it.
        axis: the input's axis of features.
        momentum: the fraction of the running averages that each batch keeps.
        epsilon: a variance that is added to every feature's.
        dtype: the output's type. None is that of the input and the parameters, and at least
            float32. The fit is always computed in at least 32 bits.
        param_dtype: the type of `scale` and `bias`.
        use_bias: whether to add a learned `bias` to each whitened feature.
        use_scale: whether to multiply each whitened feature by a learned `scale`.
        bias_init: the initialiser of `bias`.
        scale_init: the initialiser of `scale`.
        axis_name: the axis of a `vmap`, `pmap` or `shard_map` whose members pool their rows. Under
            `jit`, a sharded batch needs none.
        rngs: the random streams. Only a random initialiser needs them.
        bias_metadata: the metadata of `bias`, such as its sharding.
        scale_metadata: the metadata of `scale`.
        tol: as in `solve`.
        max_steps: as in `solve`.

    Attributes:
        location: the running centres, (groups, group_size). Like the next four it is an
            `nnx.BatchStat`, and in the last group its entries beyond the features mean nothing.
        Q: the running scatter matrices, (groups, group_size, group_size).
        whitener: the matrices that whiten in evaluation. Training derives them from `Q`.
        num_batches: the number of training batches that each group has seen.
        num_failures: the number of those for which it had no converged fit.

    Example:
        >>> import tyler_jax as tj
        >>> from tyler_jax.flax import Whitening
        >>> layer, x = Whitening(8, group_size=4), tj.datasets.student_t(0, n=100, p=8)
        >>> layer(x).shape, float(layer.failure_rate)
        ((100, 8), 0.0)
    """

    def __init__(
        self,
        num_features: int,
        *,
        group_size: int | None = 16,
        shrinkage: float = 0.1,
        method: WhiteningMethod = "zca",
        variant: Variant = "auto",
        clip: float | None = None,
        use_running_average: bool | None = False,
        axis: int = -1,
        momentum: float = 0.99,
        epsilon: float = 1e-5,
        dtype: DTypeLike | None = None,
        param_dtype: DTypeLike = jnp.float32,
        use_bias: bool = True,
        use_scale: bool = True,
        bias_init: nnx.Initializer = nnx.initializers.zeros,
        scale_init: nnx.Initializer = nnx.initializers.ones,
        axis_name: Hashable | None = None,
        rngs: nnx.Rngs | None = None,
        bias_metadata: Mapping[str, Any] | None = None,
        scale_metadata: Mapping[str, Any] | None = None,
        tol: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        check_count(num_features, "num_features")
        if group_size is not None:
            check_count(group_size, "group_size")
        if not isinstance(axis, int | np.integer):
            raise TypeError(f"axis must be one integer; got {axis!r}. Reshape x to join its axes.")
        check_choice(method, "method", get_args(WhiteningMethod))
        solver_for(variant).check_shrinkage(True)
        self.num_features = int(num_features)
        self.group_size = int(min(group_size or num_features, num_features))
        self.shrinkage = _checked_number(shrinkage, "shrinkage", largest=1)
        self.momentum = _checked_number(momentum, "momentum", largest=1)
        self.epsilon = _checked_number(epsilon, "epsilon")
        if max_steps is not None:
            check_count(max_steps, "max_steps")
        if isinstance(clip, numbers.Real) and not clip:
            raise ValueError("clip must be positive. Pass None to shorten no row.")
        self.clip = None if clip is None else _checked_number(clip, "clip")
        self.tol = None if tol is None else _checked_number(tol, "tol")
        self.method, self.variant, self.max_steps = method, variant, max_steps
        self.use_running_average, self.axis, self.axis_name = use_running_average, axis, axis_name
        self.dtype, self.param_dtype = dtype, param_dtype
        self.use_bias, self.use_scale = use_bias, use_scale
        rngs = nnx.Rngs(0) if rngs is None else rngs

        def parameter(init: nnx.Initializer, metadata: Mapping[str, Any] | None) -> nnx.Param:
            return nnx.Param(init(rngs.params(), (num_features,), param_dtype), **(metadata or {}))

        self.scale = parameter(scale_init, scale_metadata) if use_scale else nnx.data(None)
        self.bias = parameter(bias_init, bias_metadata) if use_bias else nnx.data(None)
        start = whitening.initial_statistics(
            self.num_features, self.group_size, self.epsilon, _at_least_32_bits(param_dtype)
        )
        self.location, self.Q, self.whitener, self.num_batches, self.num_failures = map(
            nnx.BatchStat, start
        )

    @property
    def failure_rate(self) -> Array:
        """The fraction of the solves so far, over all groups, that gave no converged fit."""
        failures, batches = (
            count[...].sum(dtype=jnp.float32) for count in (self.num_failures, self.num_batches)
        )
        return failures / jnp.maximum(batches, 1)

    def __call__(
        self,
        x: ArrayLike,
        use_running_average: bool | None = None,
        *,
        mask: ArrayLike | None = None,
    ) -> Array:
        """Return x whitened, scaled and shifted, in its own shape.

        Args:
            x: real activations, with the features along `axis`.
            use_running_average: if it is not None, it overrides the layer's own.
            mask: the rows' weights, as booleans or numbers that are not negative. It broadcasts to
                x, or has x's shape without `axis`. In a group, a row has the least weight of its
                entries. NaN and infinity are read as 0 where the mask is 0.
        """
        if use_running_average is None:
            use_running_average = self.use_running_average
        if use_running_average is None:
            raise ValueError(
                "use_running_average is not set. Pass it to Whitening or to this call, or set it "
                "with train(), eval() or nnx.view."
            )
        inputs, axis = self._checked_input(x)
        weights = None
        if mask is not None:
            weights = groups.aligned_mask(_checked_mask(mask), axis, inputs.shape)
            inputs = jnp.where(weights.astype(bool) | jnp.isfinite(inputs), inputs, 0)
        location, whitener = self.location[...], self.whitener[...]
        if not use_running_average and inputs.size != 0:
            location, whitener = self._fit_and_update(inputs, axis, weights)
        whitened = whitening.whiten(axis, inputs, location, whitener, self.clip)
        return self._scale_and_shift(whitened, axis)

    def set_view(self, use_running_average: bool | None = None) -> None:
        """Set the mode, as `nnx.view` asks.

        Args:
          use_running_average: if True, whiten by the running averages, and do not fit the batch.
        """  # `nnx.view_info` parses that entry, and needs its indent of two spaces.
        if use_running_average is not None:
            self.use_running_average = use_running_average

    def _checked_input(self, x: ArrayLike) -> tuple[Array, int]:
        """Return x as floats of at least 32 bits, and the index of its axis of features."""
        array = jnp.asarray(as_numeric(x, "x"))
        if jnp.iscomplexobj(array):
            raise TypeError(
                "Whitening takes real activations. Make the real and imaginary parts two features, "
                'or use tj.solve(x, ...).whiten(x, "zca").'
            )
        if not -array.ndim <= self.axis < array.ndim or array.shape[self.axis] != self.num_features:
            raise ValueError(
                f"x must have {self.num_features} features along axis {self.axis}; got shape "
                f"{array.shape}. Change the layer's num_features or axis."
            )
        dtype = _at_least_32_bits(array.dtype, self.Q[...].dtype)
        return array.astype(dtype), self.axis % array.ndim

    def _fit_and_update(self, x: Array, axis: int, mask: Array | None) -> tuple[Array, Array]:
        """Return the batch's locations and whiteners, and update the running statistics."""
        settings = whitening.Settings(
            axis=axis,
            group_size=self.group_size,
            shrinkage=self.shrinkage,
            method=self.method,
            variant=self.variant,
            tol=self.tol,
            max_steps=self.max_steps,
            momentum=self.momentum,
            epsilon=self.epsilon,
            axis_name=self.axis_name,
        )
        variables = [getattr(self, name) for name in whitening.Statistics._fields]
        old = whitening.Statistics._make(variable[...] for variable in variables)
        if old.Q.dtype.itemsize < 4:  # A model may have been cast to half precision as a whole.
            old = old._replace(**{k: getattr(old, k).astype(jnp.float32) for k in _AVERAGES})
        location, whitener, new = whitening.fit_batch(settings, old, x, mask)
        for variable, value in zip(variables, new, strict=True):
            variable[...] = value.astype(variable[...].dtype)
        return location, whitener

    def _scale_and_shift(self, y: Array, axis: int) -> Array:
        """Apply the learned parameters, and round to the output's type without overflowing it."""
        other_axes = [k for k in range(y.ndim) if k != axis]
        if self.scale is not None:
            y *= jnp.expand_dims(self.scale[...].astype(y.dtype), other_axes)
        if self.bias is not None:
            y += jnp.expand_dims(self.bias[...].astype(y.dtype), other_axes)
        if self.dtype is None:
            return y
        largest = float(min(jnp.finfo(dtype).max.item() for dtype in (self.dtype, y.dtype)))
        return jnp.where(jnp.isfinite(y), jnp.clip(y, -largest, largest), y).astype(self.dtype)


def _checked_mask(mask: ArrayLike) -> Array:
    """Return the mask as a JAX array, and raise if a NumPy mask is negative or not finite.

    A JAX array may be traced, so its values are not checked. There, a negative or non-finite
    value counts as a failed solve of its group of features.
    """
    array = as_numeric(mask, "mask")
    if isinstance(array, np.ndarray):
        check_row_weights(array, "mask")
    return jnp.asarray(array)


def _at_least_32_bits(*dtypes: DTypeLike) -> DTypeLike:
    """Return float64 if that is among the types and JAX allows it, and otherwise float32."""
    is_double = any(jnp.dtype(dtype) == jnp.float64 for dtype in dtypes)
    return jnp.result_type(float if is_double else jnp.float32)


def _checked_number(value: object, name: str, largest: float | None = None) -> float:
    """Return a number that is not negative, and at most `largest`, as a float. Otherwise raise."""
    limit = sys.float_info.max if largest is None else largest
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= limit:
        rule = "that is finite and not negative" if largest is None else f"in [0, {largest}]"
        raise ValueError(f"{name} must be a number {rule}; got {value!r}.")
    return float(value)
