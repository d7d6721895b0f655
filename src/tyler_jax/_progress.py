"""The progress bar, drawn on standard error."""

import math
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_WIDTH = 24
_SECONDS_BETWEEN_UPDATES = 0.1


class _Bar:
    """Fills with the residual's digits: the number of steps is not known in advance."""

    def __init__(self) -> None:
        self._drawn_at = -math.inf

    def __call__(self, step: Any, residual: Any, tol: Any, last: Any) -> None:
        now = time.monotonic()
        if not last and now - self._drawn_at < _SECONDS_BETWEEN_UPDATES:
            return
        self._drawn_at = -math.inf if last else now
        digits = math.log(max(float(residual), 1e-300)) / math.log(min(max(float(tol), 1e-16), 0.5))
        filled = int(_WIDTH * min(digits, 1)) if digits > 0 else 0
        line = f"\rtyler_jax |{'#' * filled:<{_WIDTH}}| step {int(step)}, residual {float(residual):.1e}"
        print(line, end="\n" if last else "", file=sys.stderr, flush=True)


_BAR = _Bar()


@jax.custom_batching.custom_vmap
def _worst(values: tuple[Array, ...]) -> tuple[Array, ...]:
    """Under vmap, reduce to the slowest member, so that a batch has one bar."""
    return values


@_worst.def_vmap
def _worst_of_batch(size: int, batched: Any, values: tuple[Array, ...]) -> Any:
    return _worst(tuple(jnp.nanmax(value) for value in values)), (False,) * len(values)


def show(step: Array, residual: Array, tol: Array, last: bool = False) -> None:
    jax.debug.callback(_BAR, *_worst((step, residual, tol)), last)
