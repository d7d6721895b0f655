"""The scikit-learn estimators: covariances, an outlier detector and two transformers."""

from typing import Literal, Never

import numpy as np
from scipy.special import gammaln

try:
    from ._estimators.base import MEstimator, TrainingData
except ImportError as error:
    raise ImportError(
        'tyler_jax.sklearn needs scikit-learn 1.6 or later: pip install "scikit-learn>=1.6".'
    ) from error

from ._estimators.envelope import Envelope
from ._estimators.epochs import EpochTransformer
from ._estimators.factor_analysis import FactorModel
from ._families import Family, Huber, StudentT, Tyler
from ._inputs.caller import warn
from ._process import as_numpy
from ._report.plausibility import gaussian_factor
from ._result import Result
from ._solvers import Variant
from ._types import Count, Location, NanPolicy, Normalize, Rank, Shrinkage, ShrinkageTarget

__all__ = [
    "Covariances",
    "HuberCovariance",
    "RobustEnvelope",
    "RobustFactorAnalysis",
    "StudentTCovariance",
    "TylerCovariance",
]

# The ratio of covariance to scatter, df/(df − 2), at df = 4. With heavier tails the sample variance
# is erratic, as its own variance is infinite.
_COVARIANCE_RATIO_AT_DF_4 = 2
# With such tails, the true variance is commonly this many times the sample variance.
_MAX_VARIANCE_RATIO = 2


class TylerCovariance(MEstimator):
    """Tyler's M-estimator as a robust covariance.

    It takes and returns NumPy arrays, and always computes in 64 bits.

    Args:
        variant: as in `tyler_jax.solve`.
        location: `"median"`, `"joint"`, `"mean"`, a centre, or None for centred data. The median
            depends on the columns' units: where they differ, choose `"joint"`.
        shrinkage: a factor in [0, 1], `"cv"`, `"nonlinear"` or `"auto"`. None is 0, unless X has
            no more distinct rows than columns, apart from the centre, or weights that are not
            integers sum to at most p times the largest. Then it warns and is `"cv"`.
        normalize: `"gaussian"`, `"variance"`, `"trace"` or `"det"`.
        nan_policy, rank, target: as in `tyler_jax.solve`.
        tol: the residual to certify.
        max_steps: the limit on the solver's steps. None is the variant's default.
        store_precision: whether to keep `precision_`.
        half_life: the number of rows over which a row's weight halves, counted back from the last.
            These weights multiply `sample_weight`. None weighs old and new rows alike.

    Attributes:
        location_: the centre.
        covariance_: the estimate.
        precision_: its inverse, or None.
        whitener_: the lower-triangular W with W Q Wᵀ = I.
        shrinkage_: the shrinkage factor that was used.
        rank_: the rank of the fit.
        dist_: the squared Mahalanobis distances of the training rows.
        n_iter_: the number of steps that the solver took.
        residual_: an upper bound on the residual.
        converged_: whether that is at most `tol`.

    Example:
        >>> import tyler_jax as tj
        >>> from tyler_jax.sklearn import TylerCovariance
        >>> TylerCovariance().fit(tj.datasets.student_t(0, n=100, p=3)).covariance_.shape
        (3, 3)
    """

    def __init__(
        self,
        *,
        variant: Variant = "auto",
        location: Location = "median",
        shrinkage: Shrinkage | None = None,
        normalize: Normalize = "gaussian",
        nan_policy: NanPolicy = "raise",
        rank: Rank = None,
        tol: float = 1e-8,
        max_steps: Count | None = None,
        store_precision: bool = True,
        target: ShrinkageTarget = None,
        half_life: float | None = None,
    ) -> None:
        self.normalize, self.target, self.half_life = normalize, target, half_life
        self._set_common_params(
            variant, location, shrinkage, nan_policy, rank, tol, max_steps, store_precision
        )

    def _family(self) -> Family:
        return Tyler()


class StudentTCovariance(MEstimator):
    """The multivariate t fit: centre, scatter and degrees of freedom, by maximum likelihood.

    Args:
        df: a positive number, or `"auto"`. The other arguments are those of `TylerCovariance`.

    Attributes:
        scatter_: the scatter matrix of the t density.
        df_: its degrees of freedom.
        covariance_: `scatter_` · df / (df − 2). Where df ≤ 2 there is no covariance, so the fit
            warns and gives the `"gaussian"` scale. `precision_`, `whitener_` and the distances
            belong to this matrix.

    Example:
        >>> import tyler_jax as tj
        >>> from tyler_jax.sklearn import StudentTCovariance
        >>> round(StudentTCovariance().fit(tj.datasets.student_t(0, n=5000, p=4, df=3)).df_)
        3
    """

    def __init__(
        self,
        df: float | Literal["auto"] = "auto",
        *,
        location: Location = "joint",
        variant: Variant = "auto",
        shrinkage: Shrinkage | None = None,
        nan_policy: NanPolicy = "raise",
        rank: Rank = None,
        tol: float = 1e-8,
        max_steps: Count | None = None,
        store_precision: bool = True,
        target: ShrinkageTarget = None,
        half_life: float | None = None,
    ) -> None:
        self.df, self.target, self.half_life = df, target, half_life
        self._set_common_params(
            variant, location, shrinkage, nan_policy, rank, tol, max_steps, store_precision
        )

    def _family(self) -> Family:
        return StudentT(self.df)

    def _set_family_attributes(
        self, result: Result, X: np.ndarray, weights: np.ndarray | None
    ) -> None:
        self.scatter_, self.df_ = self.covariance_, float(np.asarray(result.df))
        factor = self.df_ / (self.df_ - 2) if self.df_ > 2 else self._gaussian_factor(X, weights)
        self.covariance_ = self.scatter_ * factor
        self.whitener_ /= np.sqrt(factor)
        self.dist_ /= factor
        if self.precision_ is not None:
            self.precision_ /= factor

    def _warn_if_implausible(self, rows: TrainingData) -> None:
        if self.df_ <= 2:
            warn(
                f"A t distribution with df = {self.df_:.3g} has no covariance, so covariance_ is "
                'the scatter at the "gaussian" scale. Use scatter_, or fix df above 2'
                f"{self._advice().whole_call(df='4')}."
            )
        super()._warn_if_implausible(rows)

    def _batch_covariances(self, result: Result, rows: TrainingData) -> np.ndarray:
        X, weights = rows.inputs.X, rows.inputs.weights
        df, reals_per_entry = np.asarray(result.df), 2 if X.dtype.kind == "c" else 1
        factors, no_covariance = df / np.where(df > 2, df - 2, 1), np.flatnonzero(df <= 2)
        if len(no_covariance):
            warn(
                f"Epoch {no_covariance[0]} ({len(no_covariance)} of {len(df)} such): A t "
                f"distribution with df = {df[no_covariance[0]]:.3g} has no covariance, so its "
                'matrix is the scatter at the "gaussian" scale. Fix df above 2'
                f"{self._advice().whole_call(df='4')}."
            )
            d = as_numpy(result.mahalanobis(X, self.nan_policy))
            ranks = np.broadcast_to(X.shape[2] if result.rank is None else result.rank, len(df))
            for k in no_covariance:
                entries = np.minimum((~np.isnan(X[k])).sum(1), ranks[k])
                factors[k] = gaussian_factor(
                    reals_per_entry * d[k], reals_per_entry * entries, weights
                )
        return np.asarray(np.asarray(result.Q) * factors[:, None, None])

    def _covariance_over_scatter(self) -> float:
        return float(np.trace(self.covariance_) / np.trace(self.scatter_))

    def _variances_to_check(self, X: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """Return the scatter's diagonal, or for a shrunk fit a value up to the covariance's.

        Near df = 2 the covariance rightly exceeds the rows' spread, so the scatter is checked. But
        shrinkage can drive df there too, so a shrunk fit is allowed only a little more than at df =
        4.
        """
        scatter, covariance = np.diag(self.scatter_), np.diag(self.covariance_)
        if not self.shrinkage_:
            return scatter
        return np.clip(
            _COVARIANCE_RATIO_AT_DF_4 * scatter, covariance / _MAX_VARIANCE_RATIO, covariance
        )

    def _log_density(self, d: np.ndarray, k: np.ndarray, log_dets: np.ndarray) -> np.ndarray:
        df, factor = self.df_, self._covariance_over_scatter()
        constant = gammaln((df + k) / 2) - gammaln(df / 2) - k * np.log(np.pi * df / factor) / 2
        return np.asarray(constant - (log_dets + (df + k) * np.log1p(d * factor / df)) / 2)


class HuberCovariance(MEstimator):
    """Huber's M-estimator of centre and covariance, scaled to be consistent for normal data.

    Args:
        q: the fraction of normal data that gets full weight. The other arguments, and the
            attributes, are those of `TylerCovariance`.

    Example:
        >>> import tyler_jax as tj
        >>> from tyler_jax.sklearn import HuberCovariance
        >>> HuberCovariance().fit(tj.datasets.student_t(0, n=100, p=3)).converged_
        True
    """

    def __init__(
        self,
        q: float = 0.9,
        *,
        location: Location = "joint",
        variant: Variant = "auto",
        shrinkage: Shrinkage | None = None,
        nan_policy: NanPolicy = "raise",
        rank: Rank = None,
        tol: float = 1e-8,
        max_steps: Count | None = None,
        store_precision: bool = True,
        target: ShrinkageTarget = None,
        half_life: float | None = None,
    ) -> None:
        self.q, self.target, self.half_life = q, target, half_life
        self._set_common_params(
            variant, location, shrinkage, nan_policy, rank, tol, max_steps, store_precision
        )

    def _family(self) -> Family:
        return Huber(self.q)


class RobustEnvelope(Envelope):
    """An outlier detector, with the methods and attributes of scikit-learn's `EllipticEnvelope`.

    Args:
        estimator: one of the three covariance estimators. None is
            `TylerCovariance(shrinkage="cv")`, which fits any numeric table.
        contamination: the fraction of the training rows that is flagged, in (0, 0.5].
        false_alarm_rate: the fraction of new rows that is flagged, if they are drawn as the
            training rows were. It replaces `contamination`, and needs 1/rate − 1 rows.
        support_fraction: a fraction of the rows that is surely clean, such as 0.75. It makes a
            trimmed fit, which resists a cluster of outliers. None fits all rows.

    Attributes:
        estimator_: a clone of `estimator`, fitted to the rows of `support_`.
        location_, covariance_, precision_: those of `estimator_`.
        support_: which rows are in that fit.
        raw_location_, raw_covariance_, raw_support_: the trimmed fit, before the reweighting.
            Without trimming they are the final ones.
        dist_: the squared Mahalanobis distances of the training rows.
        held_out_dist_: each training row's squared distance under a fit without that row, or None
            where `p_values` is refused.
        offset_: minus the squared distance beyond which a row is flagged.

    Example:
        >>> import tyler_jax as tj
        >>> from tyler_jax.sklearn import RobustEnvelope
        >>> detector = RobustEnvelope(false_alarm_rate=0.01).fit(tj.datasets.student_t(0, 500, 3))
        >>> detector.predict([[0, 0, 0], [40, -40, 40]]).tolist()
        [1, -1]
    """

    def __init__(
        self,
        estimator: MEstimator | None = None,
        *,
        contamination: float = 0.1,
        false_alarm_rate: float | None = None,
        support_fraction: float | None = None,
    ) -> None:
        self.estimator, self.contamination = estimator, contamination
        self.false_alarm_rate, self.support_fraction = false_alarm_rate, support_fraction

    def _default_estimator(self, nan_policy: NanPolicy = "raise") -> MEstimator:
        return TylerCovariance(shrinkage="cv", nan_policy=nan_policy)


class Covariances(EpochTransformer):
    """Turn real or complex epochs (..., channels, times) into (..., channels, channels).

    It can replace pyRiemann's `Covariances`, and solves all epochs in one call. An instance is
    callable, so it can also be the `estimator` of pyRiemann's other classes. An epoch that has no
    estimator raises an error that names it.

    Args:
        estimator: one of the three covariance estimators, or a name from pyRiemann. `"tyl"` is
            Tyler's estimator about the mean, with a trace equal to the number of channels. `"stu"`
            is `StudentTCovariance()`, `"hub"` `HuberCovariance()`, and None `TylerCovariance()`.
        **keywords: none is accepted. Each of pyRiemann's gets an error that names its replacement.

    Example:
        >>> import tyler_jax as tj
        >>> from tyler_jax.sklearn import Covariances, TylerCovariance
        >>> epochs = tj.datasets.student_t(0, 500, 4).reshape(5, 100, 4).swapaxes(1, 2)
        >>> Covariances(TylerCovariance(shrinkage="cv")).fit_transform(epochs).shape
        (5, 4, 4)
    """

    def __init__(
        self, estimator: MEstimator | Literal["tyl", "stu", "hub"] | None = None, **keywords: Never
    ) -> None:
        self.estimator = estimator
        self._refuse_keywords(keywords)

    def _named_estimators(self) -> dict[str | None, MEstimator]:
        return {
            None: TylerCovariance(),
            "tyl": TylerCovariance(location="mean", normalize="trace"),
            "stu": StudentTCovariance(),
            "hub": HuberCovariance(),
        }


class RobustFactorAnalysis(FactorModel):
    """Factor analysis for heavy tails and outliers, with the methods of `FactorAnalysis`.

    It fits `tyler_jax.Factor` by Tyler's estimator about the spatial median, at the scale that
    makes it the covariance of normal data. It takes and returns NumPy arrays, in 64 bits.

    Columns that are nearly all one value are regressed on the other columns' factors. If a factor
    of wide data collapses onto a row, the fit warns, and takes its weights from a diagonal fit.

    Args:
        n_components: the number of factors, from 0 to the number of columns. None is the most
            that p columns identify, which is Ledermann's bound, but at most n − 2. If n ≤ p it is
            at most n/25, as more can collapse onto single rows. It is at least 1.
        shrinkage: a factor in [0, 1] towards a multiple of the identity.
        rotation: None, `"varimax"` or `"quartimax"`.
        tol: the residual to certify. None is 1e-8.
        max_iter: the limit on evaluations of the objective. None is 2,000.
        random_state: the seed of the start, which can decide between stationary points.

    Attributes:
        components_: the loadings, (n_components_, p). Rows beyond min(p − 1, n − 2) are 0.
        noise_variance_: the variance of each column's own noise.
        mean_: the spatial median, or the mean of a column that is regressed.
        n_components_: the number of factors.
        n_iter_: the number of evaluations of the objective.
        residual_: a bound on the whitened gradient.
        converged_: whether that is at most `tol`.

    Example:
        >>> import tyler_jax as tj
        >>> from tyler_jax.sklearn import RobustFactorAnalysis
        >>> RobustFactorAnalysis(2).fit_transform(tj.datasets.student_t(0, n=200, p=10)).shape
        (200, 2)
    """

    def __init__(
        self,
        n_components: Count | None = None,
        *,
        shrinkage: float = 0.0,
        rotation: Literal["varimax", "quartimax"] | None = None,
        tol: float | None = None,
        max_iter: Count | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.n_components, self.shrinkage, self.rotation = n_components, shrinkage, rotation
        self.tol, self.max_iter, self.random_state = tol, max_iter, random_state
