"""Load the CPU kernel, a C++ implementation of the solver. `calls.py` is its interface.

`kernel` is the loaded extension module, or None if it was not built, XLA refuses it, or it has been
turned off.
"""

import importlib
import os
import warnings
from types import ModuleType

import jax

from . import threads

FFI_NAME = "tyler_jax_kernel"
_ENV_VARIABLE = "TYLER_JAX_CPU_KERNEL"


def _register(handler: object) -> None:
    """Register the kernel's FFI handler with XLA now, and raise if XLA refuses it.

    Until the CPU back end starts, JAX's public function only queues a handler, and a refusal would
    then keep that back end from starting at all. So this calls the private function that JAX would
    call later, which starts nothing. A JAX without that function gets the public one.
    """
    try:
        from jax._src.lib import _jax

        _jax.register_custom_call_target(FFI_NAME, handler, "Host", api_version=1)
    except (ImportError, AttributeError, TypeError):
        jax.ffi.register_ffi_target(FFI_NAME, handler, platform="cpu")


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
        try:
            _register(handler)
        except (RuntimeError, ValueError) as error:  # It would refuse the other widths too.
            warnings.warn(
                "XLA refused the CPU kernel of tyler_jax, so the slower JAX program is used. It "
                f"said: {str(error).rstrip('.')}. Upgrade JAX if it is older than the jaxlib that "
                "the kernel was built with, or reinstall tyler-jax from source with pip's "
                f"--no-build-isolation and --no-cache-dir. {_ENV_VARIABLE}=0 silences this.",
                RuntimeWarning,
                stacklevel=2,
            )
            return None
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
