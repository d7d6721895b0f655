"""The hardware that a program is being traced for.

It is known while `solve` or its derivative is lowered, and a device mesh may name it too.
Elsewhere, as in a user's own loop, it is unknown: the predicates that name a device are then
false, and the program must suit every device.

Only `_linalg`, `_runtime` and `_dispatch` may import this module.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

from jax import Array, lax

Out = TypeVar("Out")


class Hardware(NamedTuple):
    """The properties of the devices that decide how a program is best written."""

    cpu: bool
    """Whether the program is tuned for a CPU, and not for a GPU or a TPU."""
    one_device: bool = False
    """Whether the program is known to run on a single device, so that nothing is sharded."""
    kernel: bool = False
    """Whether the program may call the C++ kernel."""
    tpu: bool = False
    """Whether the program is tuned for a TPU."""
    assumed: bool = False
    """Whether the platform is unknown, and this is one of the cases that `per_platform` traces."""


_HARDWARE: contextvars.ContextVar[Hardware | None] = contextvars.ContextVar(
    "hardware", default=None
)

current_hardware = _HARDWARE.get
"""Return the hardware that is being traced for, or None if it is unknown."""


@contextlib.contextmanager
def tracing_for(hardware: Hardware | None) -> Iterator[None]:
    """Make `current_hardware` return this hardware, within a block or a decorated function."""
    token = _HARDWARE.set(hardware)
    try:
        yield
    finally:
        _HARDWARE.reset(token)


def on_cpu() -> bool:
    return (current_hardware() or Hardware(False)).cpu


def on_accelerator() -> bool:
    """Tell whether the hardware is known to be a GPU or a TPU."""
    return not (current_hardware() or Hardware(True)).cpu


def on_tpu() -> bool:
    return (current_hardware() or Hardware(False)).tpu


def may_be_tpu() -> bool:
    """Tell whether the hardware is a TPU, or is unknown."""
    hardware = current_hardware()
    return hardware is None or hardware.assumed or hardware.tpu


def has_kernel() -> bool:
    """Tell whether the program that is being traced may call the C++ kernel."""
    return (current_hardware() or Hardware(False)).kernel


def on_one_device() -> bool:
    """Tell whether there is only one device, so that blocks of rows cannot cut across shards."""
    return (current_hardware() or Hardware(False)).one_device


def per_platform(function: Callable[..., Out]) -> Callable[..., Out]:
    """Decorate a function of arrays whose implementation depends on the hardware.

    Where the hardware is unknown, the function is traced both for a CPU and for an accelerator, and
    lowering picks one. Keyword arguments are static.
    """

    @functools.wraps(function)
    def wrapper(*arrays: Array, **options: object) -> Out:
        bound = functools.partial(function, **options)
        if current_hardware() is not None:
            return bound(*arrays)
        cpu, other = (
            tracing_for(Hardware(is_cpu, assumed=True))(bound) for is_cpu in (True, False)
        )
        return lax.platform_dependent(*arrays, cpu=cpu, default=other)

    return wrapper
