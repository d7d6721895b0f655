"""The functions that both array back ends provide."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from types import ModuleType
from typing import Protocol, TypeVar

import numpy as np
from jax import Array

A = TypeVar("A", np.ndarray, Array)
"""The array type of a back end."""
Tree = TypeVar("Tree")


class Stacked(Protocol[A]):
    """Arrays of one shape, indexed by a scalar array: a tuple for NumPy, and one array for JAX."""

    def __getitem__(self, k: A, /) -> A: ...

    def __iter__(self) -> Iterator[A]: ...


class Backend(Protocol[A]):
    """Array operations on a whole batch of data matrices, (..., n, p).

    One number for each row has the shape (..., n, 1), and one for each column (..., 1, p). A mask
    `counted` tells which entries take part, and None means all. NumPy works in place where a
    docstring allows it, and in an augmented assignment such as `Z -= c`, to save a copy of the
    data. So apply those only to arrays that you made, and use the returned value.
    """

    @property
    def xp(self) -> ModuleType:
        """The module `numpy` or `jax.numpy`."""

    @property
    def has_derivatives(self) -> bool:
        """Whether the code may be differentiated, as it may with JAX."""

    def ignore_float_errors(self) -> AbstractContextManager[object]:
        """Return a context in which NaN, overflow and implicit promotion raise no complaint."""

    def may_be_true(self, condition: A) -> bool:
        """Tell whether the condition can hold anywhere. A traced condition always can."""

    def stop_gradient(self, a: A) -> A:
        """Return the array, as a constant to differentiation."""

    def forbid_derivative(self, arrays: Tree, message: str) -> Tree:
        """Return the arrays, such that to differentiate through them raises a `ValueError`."""

    def nan_if(self, failed: A, a: A) -> A:
        """Return `a` with NaN where `failed` holds. A loss that masks them keeps its gradient."""

    def map_range(
        self, function: Callable[[A], tuple[A, ...]], count: int
    ) -> tuple[Stacked[A], ...]:
        """Call `function(k)` for k = 0, ..., count − 1, and return each output indexed by k."""

    def map_members(self, function: Callable[..., tuple[A, ...]], *matrices: A) -> tuple[A, ...]:
        """Apply a function of matrices to each member of a batch, whose axes all of them have."""

    def map_rows(self, function: Callable[..., A], *rows: A) -> A:
        """Apply a function that works row by row. NumPy takes blocks of rows, to save memory."""

    def sum_over_rows(self, function: Callable[..., A], *rows: A) -> A:
        """Apply a function that sums over the rows. NumPy takes blocks, and adds their results."""

    def select(self, condition: A, a: Tree, b: Tree) -> Tree:
        """Return the pytree `a` if the scalar condition holds, and otherwise `b`."""

    def while_loop(
        self, condition: Callable[[Tree], A], step: Callable[[Tree], Tree], start: Tree
    ) -> Tree:
        """Apply `step` to a pytree for as long as the condition holds."""

    def scan(
        self, step: Callable[[Tree, A], tuple[Tree, A]], start: Tree, count: int
    ) -> tuple[Tree, A]:
        """Run `carry, out = step(carry, k)` for k = 0, ..., count − 1, and stack the outputs."""

    def assign_where(self, a: A, where: A, values: A | float) -> A:
        """Return `a` with `values` where the mask holds. It may work in place."""

    def clip_above(self, a: A, bound: float) -> A:
        """Return min(a, bound). It may work in place."""

    def rsqrt(self, a: A) -> A:
        """Return 1/√a."""

    def group_sums(self, values: A, groups: A) -> A:
        """Return, for each row, the sum of `values` over the rows with its label, a row index."""

    def cummax(self, a: A, axis: int) -> A:
        """Return the running maximum along an axis."""

    def mm(self, a: A, b: A) -> A:
        """Return the matrix product, at full precision."""

    def mm_lower(self, L: A, b: A, transposed: bool = False) -> A:
        """Return L b or Lᵀb, for one lower-triangular L. NumPy skips its zeros."""

    def eigh(self, a: A) -> tuple[A, A]:
        """Return Hermitian matrices' eigenvalues in ascending order, and their eigenvectors."""

    def cholesky_and_inverse(self, Q: A) -> tuple[A, A]:
        """Return Q's lower Cholesky factor and its inverse. They are NaN unless Q is definite."""

    def row_basis(self, Z: A) -> A:
        """Return n orthonormal columns that span the n rows, for n ≤ p."""

    def row_coordinates(self, Z: A) -> A:
        """Return the rows in an orthonormal basis of min(n, p) vectors that span them."""

    def ridge_whitener(self, Y: A) -> A:
        """Return the lower-triangular W with W (I + Σ yᵢyᵢᴴ) Wᴴ = I, for the rows of one matrix.

        Its error grows only with the root of the condition number, as in a QR factorisation.
        """

    def qr_append(self, R: A, rows: A, B: A, first: A) -> tuple[A, A, A]:
        """Append rows to the triangle R of a QR factorisation. B may be overwritten.

        A unitary Ω takes [R; rows] to [R′; 0]. Return R′, and the two parts of Ω [B; E], where
        E has the identity's rows from `first` on. B must be 0 in those columns, and after them.
        """

    def qr_block_size(self, n: int) -> int:
        """Return how many rows at a time `qr_append` should best add to an n x n triangle."""

    def qr_unitary(self, M: A) -> A:
        """Return the unitary factor of one square matrix's QR factorisation."""

    def solve(self, M: A, B: A) -> tuple[A, A]:
        """Return M⁻¹B and the sign of det M, for one real matrix. If that is 0, M⁻¹B is useless."""

    def hermitian_gram(self, Z: A, sign: int, diagonal: A, dtype: np.dtype) -> A:
        """Return sign · Σ zᵢzᵢᴴ for one matrix, exactly Hermitian, with its diagonal replaced."""

    def as_output(self, M: A, factor: A, dtype: np.dtype) -> A:
        """Return factor · M in this type, stored so that a `Result` can hold it without a copy."""

    def standardize(self, X: A, centre: A, scales: A, counted: A | None, dtype: np.dtype) -> A:
        """Return a new array (X − centre) / scales, with 0 in the entries that are not counted."""

    def standardize_untied(
        self, X: A, centre: A | None, relative_resolution: float
    ) -> tuple[A, A, A] | None:
        """Try the shortcut `_linalg.standardization.standardize_untied`, which only NumPy has."""

    def abs_deviations(self, X: A, centre: A, counted: A | None, dtype: np.dtype) -> A:
        """Return a new array |X − centre|, with 0 in the entries that are not counted."""

    def transform_rows(self, Z: A, M: A) -> A:
        """Return the rows M zᵢ. It may work in place."""

    def column_sums(self, Z: A, w: A, squared: bool = False) -> A:
        """Return Σᵢ wᵢ Zᵢⱼ for each column j, or Σᵢ wᵢ |Zᵢⱼ|² if `squared`."""

    def row_sums(self, Z: A, v: A) -> A:
        """Return Σⱼ Zᵢⱼ vⱼ for each row i."""

    def weighted_moments(self, Z: A, c: A) -> tuple[A, A]:
        """Return the matrix Σ cᵢ zᵢzᵢᴴ and the row Σ cᵢ zᵢ."""

    def squared_distances(
        self, Z: A, centre: A, W: A, triangular: bool = False, wanted: A | None = None
    ) -> A:
        """Return ‖W(zᵢ − centre)‖². Rows that are not `wanted` may get any number."""

    def middle_values(self, values: A, w: A | None, counted: A | None) -> tuple[A, A]:
        """Return the lower and the upper weighted median of each column, or 0 if it is empty.

        They differ only where the weight splits evenly. `w` is None for equal weights.
        """

    def quantile_row(self, w: A, fraction: A) -> A:
        """Return the index of the row at which the cumulative weight reaches this fraction."""

    def impute(self, Z: A, counted: A, w: A, W: A) -> tuple[A, A]:
        """Fill the gaps of centred rows with their conditional means under the precision WᴴW.

        Z has zeros in its gaps, and may be changed in place. Return the completed rows, and the
        sum of their conditional covariances with the weights w.
        """

    def chi_square_quantile(self, k: A | int, q: A) -> A:
        """Return the q-quantile of χ² with k degrees of freedom."""

    def gamma_term(self, a: A | float, x: A) -> A:
        """Return xᵃ exp(−x) / Γ(a + 1), the difference of the gamma CDFs of shapes a and a + 1."""
