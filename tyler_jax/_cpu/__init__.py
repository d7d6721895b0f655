"""The compiled CPU kernel. This file loads it, and `calls.py` is its interface."""

import importlib
import os
from types import ModuleType

import jax

from . import threads

FFI_NAME = "tyler_jax_kernel"
_SETTING = "TYLER_JAX_CPU_KERNEL"


def _load() -> ModuleType | None:
    """Return the module of the widest vectors that run here, or of those that the setting names."""
    try:
        widths = importlib.import_module(".kernel_baseline", __name__).widths()
    except ImportError:
        return None
    from scipy.linalg import cython_blas, cython_lapack

    wanted = os.environ.get(_SETTING)
    for width in [wanted] if wanted in widths else widths:
        try:
            module = importlib.import_module(f".kernel_{width}", __name__)
            handler = module.connect(cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)
        except ImportError:
            continue
        jax.ffi.register_ffi_target(FFI_NAME, handler, platform="cpu")
        threads.connect(module)
        return module
    return None


kernel = None if os.environ.get(_SETTING) == "0" else _load()


def has_cpu_kernel() -> bool:
    """Tell whether the compiled CPU kernel is loaded, and `TYLER_JAX_CPU_KERNEL` is not 0.

    Example:
        >>> import tyler_jax as tj
        >>> tj.has_cpu_kernel() in (True, False)
        True
    """
    return kernel is not None and os.environ.get(_SETTING) != "0"
