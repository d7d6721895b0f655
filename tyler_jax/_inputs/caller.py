"""Issue warnings that point at the user's own line of code."""

import os
import sys
import warnings

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """Warn, and attribute the warning to the innermost caller outside this package."""
    caller, level = sys._getframe(), 1
    while caller.f_back is not None and caller.f_code.co_filename.startswith(_PACKAGE):
        caller, level = caller.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)
