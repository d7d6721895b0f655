"""The types of the public arguments, and of options that several layers share."""

from typing import Any, Literal, Protocol, TypeAlias

import numpy as np


class SupportsArray(Protocol):
    """An object that converts to a NumPy array, as JAX's arrays and data frames do."""

    def __array__(self) -> np.ndarray: ...


# NumPy's own `ArrayLike` includes `str`, which would let a misspelt option through.
ArrayLike: TypeAlias = SupportsArray | complex | list[Any] | tuple[Any, ...]
"""An array, a data frame, a nested list or a number."""

VariantName: TypeAlias = Literal["auto", "gafw", "afw", "fw", "fpi", "anderson"]
LocationEstimator: TypeAlias = Literal["median", "joint"]
LocationName: TypeAlias = Literal[LocationEstimator, "mean"]
Location: TypeAlias = LocationName | ArrayLike | None
ShrinkageRule: TypeAlias = Literal["auto", "cv", "nonlinear"]
Shrinkage: TypeAlias = ShrinkageRule | ArrayLike
ShrinkageTarget: TypeAlias = Literal["diagonal", "identity"] | ArrayLike | None
Normalize: TypeAlias = Literal["trace", "det", "gaussian", "variance"]
NanPolicy: TypeAlias = Literal["raise", "omit", "marginalize"]
WhiteningMethod: TypeAlias = Literal["cholesky", "zca"]
Count: TypeAlias = int | np.integer
Rank: TypeAlias = Literal["auto"] | Count | None

CpuProgram: TypeAlias = Literal["kernel", "jax", "accelerator", "tpu"]
"""What a CPU runs: the C++ kernel, or the JAX program as it is tuned for a CPU. The tests also
have it run the program as it is tuned for a GPU ("accelerator") or a TPU."""
