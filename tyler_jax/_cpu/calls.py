"""Call the kernel, at once on NumPy arrays or from a compiled program.

Settings, inputs and outputs cross by the names in `base/call.h`. One that is None has its default.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .. import _cpu
from .._process import new_array, shutdown_guard

Named = Mapping[str, Any]
Shapes = Mapping[str, tuple[tuple[Any, ...], Any]]

_READ_IN_PLACE = {np.dtype(code) for code in "fdFD?bhilqBHILQ"}


def call_eagerly(settings: Named, inputs: Named, outputs: Shapes) -> dict[str, np.ndarray]:
    """Run without XLA. The inputs are read where they lie, and broadcast over the batch."""
    assert _cpu.kernel is not None
    results = {name: new_array(*layout) for name, layout in outputs.items()}
    arrays = {name: np.asarray(a) for name, a in inputs.items() if a is not None}
    is_complex = arrays["X"].dtype.kind == "c"
    for name, array in arrays.items():
        if is_complex and name in ("location", "init", "target", "whitener"):
            arrays[name] = array.astype(complex, copy=False)
        elif array.dtype not in _READ_IN_PLACE:
            arrays[name] = array.astype(complex if array.dtype.kind == "c" else float)
    _cpu.kernel.run(dict(settings), arrays, results, shutdown_guard.check)
    return results


def call_traced(settings: Named, inputs: Named, outputs: Shapes) -> dict[str, jax.Array]:
    """Put a call into the program that is being traced for one CPU."""
    given = {name: a for name, a in inputs.items() if a is not None}
    chosen = {k: v for k, v in settings.items() if v}
    types = [jax.ShapeDtypeStruct(*layout) for layout in outputs.values()]
    results = jax.ffi.ffi_call(_cpu.FFI_NAME, types, vmap_method="expand_dims")(
        *given.values(),
        settings={k: v if isinstance(v, str) else np.float64(v) for k, v in chosen.items()},
        inputs=" ".join(given),
        outputs=" ".join(outputs),
    )
    return dict(zip(outputs, results, strict=True))
