"""The progress bar, drawn on standard error."""

import math
import sys
import time

import jax
from jax import Array

from .._runtime.branching import batch_max

_WIDTH = 24
_SECONDS_BETWEEN_UPDATES = 0.1


class _Bar:
    """A bar that fills as the residual gains digits, since the number of steps is not known."""

    def __init__(self) -> None:
        self._drawn_at = -math.inf

    def __call__(self, step: Array, residual: Array, tol: Array, last: Array) -> None:
        now = time.monotonic()
        if not last and now - self._drawn_at < _SECONDS_BETWEEN_UPDATES:
            return
        self._drawn_at = -math.inf if last else now
        digits = math.log(max(float(residual), 1e-300)) / math.log(min(max(float(tol), 1e-16), 0.5))
        filled = int(_WIDTH * min(digits, 1)) if digits > 0 else 0
        bar = ("#" * filled).ljust(_WIDTH)
        line = f"\rtyler_jax |{bar}| step {int(step)}, residual {float(residual):.1e}"
        print(line, end="\n" if last else "", file=sys.stderr, flush=True)


_BAR = _Bar()


def show(step: Array, residual: Array, tol: Array, last: bool = False) -> None:
    """Draw the bar from traced code. For a batch it shows the slowest problem."""
    jax.debug.callback(_BAR, *map(batch_max, (step, residual, tol)), last)
