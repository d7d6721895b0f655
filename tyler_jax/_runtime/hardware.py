"""The machine that a program is being traced for. Only this folder and the batching ask.

It is known while `solve` or its derivative is lowered. A mesh may name it too. Elsewhere, as in a
loop of the user's, the program must suit every device.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

from jax import lax

Out = TypeVar("Out")


class Hardware(NamedTuple):
    cpu: bool
    one_device: bool = False
    kernel: bool = False
    tpu: bool = False


_TARGET: contextvars.ContextVar[Hardware | None] = contextvars.ContextVar("target", default=None)

current_hardware = _TARGET.get


@contextlib.contextmanager
def tracing_for(machine: Hardware | None) -> Iterator[None]:
    token = _TARGET.set(machine)
    try:
        yield
    finally:
        _TARGET.reset(token)


def on_cpu() -> bool:
    return (current_hardware() or Hardware(False)).cpu


def on_accelerator() -> bool:
    return not (current_hardware() or Hardware(True)).cpu


def on_tpu() -> bool:
    return (current_hardware() or Hardware(False)).tpu


def has_kernel() -> bool:
    return (current_hardware() or Hardware(False)).kernel


def on_one_device() -> bool:
    """Tell whether the rows may be taken in blocks, which would cut across shards."""
    return (current_hardware() or Hardware(False)).one_device


def per_platform(function: Callable[..., Out]) -> Callable[..., Out]:
    """Where the machine is not known, trace a function for both kinds and let XLA pick."""

    @functools.wraps(function)
    def either(*arrays: Any, **options: Any) -> Out:
        bound = functools.partial(function, **options)
        if current_hardware() is not None:
            return bound(*arrays)
        cpu, other = (tracing_for(Hardware(is_cpu))(bound) for is_cpu in (True, False))
        return lax.platform_dependent(*arrays, cpu=cpu, default=other)

    return either
