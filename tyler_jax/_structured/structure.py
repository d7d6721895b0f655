"""The interface of a structure: all that the solver and a fit need to know about it."""

from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

Variables = TypeVar("Variables")
"""The pytree that the solver moves. It has no bounds, but Q may fail to be positive definite."""
Parameters = TypeVar("Parameters")
"""The named tuple of arrays that a fit stores."""


class Gradient(NamedTuple, Generic[Variables]):
    """The gradient of log det Q + tr Q⁻¹T with what a solver needs beside it.

    T = Σ cᵢxᵢxᵢᴴ + γI is held fixed, for the rows' weights c and the shrinkage's ridge γ.
    """

    value: Variables
    """A complex entry holds the derivatives by the real and the imaginary part."""
    residual: Array
    """A bound on the whitened gradient I − W T Wᴴ along the directions in which Q can move."""
    error_in_eps: Array
    """The rounding error of `residual`, in multiples of the machine epsilon."""
    preconditioner_root: Callable[[Variables], Variables]
    """A linear map C for which CCᵀ is about the inverse of the Fisher information. It takes a step
    from whitened coordinates, in which the Hessian is near I, to the variables."""
    null_space_projection: Callable[[Variables], Variables]
    """The projection of a whitened step onto those that leave Q unchanged."""


class MatrixTerms(NamedTuple, Generic[Variables]):
    """The terms of the objective at one Q, and a function for its gradient."""

    d: Array
    """The rows' squared Mahalanobis distances."""
    log_det: Array
    trace_of_inverse: Array
    gradient: Callable[[Array, Array | None], Gradient[Variables]]
    """A function of the rows' weights c and the ridge γ. Without shrinkage γ is None."""


class Structure(Generic[Variables, Parameters]):
    """A set of positive definite matrices that holds I and is closed under scaling.

    A subclass is a frozen dataclass. Its methods take one problem, with no batch axes.
    """

    forms_dense_matrices: ClassVar[bool] = False
    """Whether a solve needs p x p matrices."""

    def check(self, p: int, is_complex: bool) -> None:
        """Raise a `ValueError` if the structure does not suit p columns."""

    def min_rows(self, p: int) -> int:
        """Return the fewest rows that a fit without shrinkage accepts."""
        return 1

    def separable_fraction(self, mask: Array) -> Array:
        """Return the largest fraction of the columns, all in the mask, that can get variance 0.

        If the mask marks columns of zeros, no estimator exists unless the shrinkage exceeds that.
        """
        return jnp.zeros(())

    def start(self, X: Array, w: Array, rho: Array, key: Array) -> Variables:
        """Return the first iterate for centred rows, each divided by its largest magnitude."""
        raise NotImplementedError

    def evaluate(self, variables: Variables, X: Array) -> MatrixTerms[Variables]:
        """Evaluate Q on centred rows. The results are NaN unless Q is positive definite."""
        raise NotImplementedError

    def to_parameters(self, variables: Variables, X: Array) -> Parameters:
        """Return the parameters, made unique by a convention. X gives only p and the dtype."""
        raise NotImplementedError

    def to_variables(self, parameters: Parameters) -> Variables:
        """Return an iterate at the parameters of an earlier fit, or near them."""
        raise NotImplementedError

    def parameter_shapes(self, p: int) -> Parameters:
        """Return the named tuple of the parameters, with the shape of each in its place."""
        raise NotImplementedError

    def scaled(self, parameters: Parameters, factor: Array) -> Parameters:
        """Return the parameters of factor² Q."""
        raise NotImplementedError

    def matrix(self, parameters: Parameters) -> Array:
        """Return Q."""
        raise NotImplementedError

    def inverse(self, parameters: Parameters) -> Array:
        """Return Q⁻¹."""
        raise NotImplementedError

    def variances(self, parameters: Parameters) -> Array:
        """Return the diagonal of Q."""
        raise NotImplementedError

    def log_det(self, parameters: Parameters) -> Array:
        """Return log det Q."""
        raise NotImplementedError

    def whiten(self, parameters: Parameters, X: Array) -> Array:
        """Return Wx for each row x, for some W with W Q Wᴴ = I."""
        raise NotImplementedError

    def unwhiten(self, parameters: Parameters, Z: Array) -> Array:
        """Return W⁻¹z for each row z."""
        raise NotImplementedError
