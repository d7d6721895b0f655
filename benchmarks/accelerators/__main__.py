"""Run the compilers' benchmark, after a restart without a network and before JAX is imported."""

import sys

from . import offline

if offline.is_cut_off():
    from .run import main

    sys.exit(main())
elif offline.is_possible():
    sys.exit(offline.restart())
else:
    print("`unshare -n` is not allowed here, so nothing is compiled for a TPU or GPU")
