"""Call the C++ kernel, either eagerly on NumPy arrays or from a traced JAX program.

Settings, inputs and outputs are passed under the names that `base/call.h` lists. A setting or an
input that is None is left out, and takes the kernel's default.
"""

from collections.abc import Mapping
from typing import cast

import jax
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from .. import _cpu
from .._process import as_numpy, new_array, shutdown_guard

Named = Mapping[str, ArrayLike | str | None]
"""The settings or the input arrays of a call, by name."""
Shapes = Mapping[str, tuple[tuple[int, ...], DTypeLike]]
"""The shape and the dtype of each output of a call, by name."""

# The dtypes that the kernel reads without a converted copy.
_READ_IN_PLACE = {np.dtype(code) for code in "fdFD?bhilqBHILQ"}


def call_eagerly(
    settings: Mapping[str, object], inputs: Named, outputs: Shapes
) -> dict[str, np.ndarray]:
    """Run the kernel now, without XLA. It reads inputs in place, and broadcasts their batches."""
    assert _cpu.kernel is not None
    results = {name: new_array(*layout) for name, layout in outputs.items()}
    arrays = {name: as_numpy(a) for name, a in inputs.items() if a is not None}
    is_complex = arrays["X"].dtype.kind == "c"
    for name, array in arrays.items():
        if is_complex and name in ("location", "init", "init_location", "target", "whitener"):
            arrays[name] = array.astype(complex, copy=False)
        elif array.dtype not in _READ_IN_PLACE:
            arrays[name] = array.astype(complex if array.dtype.kind == "c" else float)
    _cpu.kernel.run(dict(settings), arrays, results, shutdown_guard.check)
    return results


def call_traced(
    settings: Mapping[str, object], inputs: Named, outputs: Shapes
) -> dict[str, jax.Array]:
    """Add a call of the kernel, through XLA's FFI, to a program being traced for one CPU device."""
    given = {name: a for name, a in inputs.items() if a is not None}
    nonzero = {k: v for k, v in settings.items() if v}
    types = [jax.ShapeDtypeStruct(*layout) for layout in outputs.values()]
    results = jax.ffi.ffi_call(_cpu.FFI_NAME, types, vmap_method="expand_dims")(
        *given.values(),
        settings={
            k: v if isinstance(v, str) else np.float64(cast(float, v)) for k, v in nonzero.items()
        },
        inputs=" ".join(given),
        outputs=" ".join(outputs),
    )
    return dict(zip(outputs, results, strict=True))
