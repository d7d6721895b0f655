"""Load the CPU kernel, a C++ implementation of the solver. `calls.py` is its interface.

`kernel` is the loaded extension module, or None if it was not built or has been turned off.
"""

import importlib
import os
from types import ModuleType

import jax

from . import threads

FFI_NAME = "tyler_jax_kernel"
_ENV_VARIABLE = "TYLER_JAX_CPU_KERNEL"


def _load() -> ModuleType | None:
    """Import the kernel, connect it to SciPy's BLAS and to XLA, and return it, or None on failure.

    There is one extension module for each SIMD width. This takes the one that
    `TYLER_JAX_CPU_KERNEL` names, or else the widest that the processor supports.
    """
    try:
        widths = importlib.import_module(".kernel_baseline", __name__).widths()
    except ImportError:
        return None
    from scipy.linalg import cython_blas, cython_lapack

    requested = os.environ.get(_ENV_VARIABLE)
    for width in [requested] if requested in widths else widths:
        try:
            module = importlib.import_module(f".kernel_{width}", __name__)
            handler = module.connect(cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)
        except ImportError:
            continue
        jax.ffi.register_ffi_target(FFI_NAME, handler, platform="cpu")
        threads.connect(module)
        return module
    return None


kernel = None if os.environ.get(_ENV_VARIABLE) == "0" else _load()


def has_cpu_kernel() -> bool:
    """Tell whether the compiled CPU kernel is loaded, and `TYLER_JAX_CPU_KERNEL` is not 0.

    Example:
        >>> import tyler_jax as tj
        >>> tj.has_cpu_kernel() in (True, False)
        True
    """
    return kernel is not None and os.environ.get(_ENV_VARIABLE) != "0"
