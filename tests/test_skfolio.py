"""`RobustCovariance` must follow skfolio's conventions, also as assets enter and leave."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from formulas import assert_close, correlated
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.moments import EWCovariance, EWMu
from skfolio.optimization import MeanRisk
from skfolio.prior import EmpiricalPrior

import tyler_jax as tj
from tyler_jax.skfolio import RobustCovariance
from tyler_jax.sklearn import HuberCovariance, StudentTCovariance, TylerCovariance

pytestmark = [pytest.mark.front_end, pytest.mark.usefixtures("padded_to_512_rows")]

MARGINALIZE = {"nan_policy": "marginalize"}


def panel():
    """Return daily returns of five assets, and the mask of the days on which each is listed.

    Asset d is listed on day 200, and e leaves on day 330. Asset a has one holiday.
    """
    dates = pd.bdate_range("2020-01-01", periods=500)
    X = pd.DataFrame(correlated()[:, :5] / 100, dates, list("abcde"))
    X.iloc[:200, 3] = X.iloc[330:, 4] = np.nan
    active = X.notna()
    X.iloc[50, 0] = np.nan
    return X, active


@pytest.mark.parametrize("kind", [TylerCovariance, StudentTCovariance, HuberCovariance])
def test_complete_returns(kind):
    X = pd.DataFrame(correlated() / 100, columns=list("abcdefghij"))
    prior = EmpiricalPrior(covariance_estimator=RobustCovariance(kind())).fit(X)
    assert_close(prior.return_distribution_.covariance, kind().fit(X).covariance_)


def test_a_target_follows_the_assets_that_are_left():
    X, active = panel()
    T = X.cov().iloc[::-1, ::-1]
    fitted = RobustCovariance(TylerCovariance(shrinkage="nonlinear", target=T))
    alone = TylerCovariance(shrinkage="nonlinear", target=X.cov().iloc[:4, :4], **MARGINALIZE)
    assert_close(
        fitted.fit(X, active_mask=active).covariance_[:4, :4], alone.fit(X.iloc[:, :4]).covariance_
    )


@pytest.mark.filterwarnings("ignore:More than 5% of the return scenarios")
def test_a_walk_forward_in_which_assets_enter_and_leave():
    X, active = panel()
    with sklearn.config_context(enable_metadata_routing=True):
        mean = EWMu(min_observations=1).set_fit_request(active_mask=True)  # As skfolio 1.0 needs.
        prior = EmpiricalPrior(mean, RobustCovariance())
        folds = cross_val_predict(
            MeanRisk(prior_estimator=prior, min_weights=-1),
            X,
            cv=WalkForward(test_size=50, train_size=150),
            params={"active_mask": active.to_numpy()},
        )
    assert len(folds) == 7
    for end, fold in zip(range(150, 500, 50), folds, strict=True):
        listed = active.iloc[end - 1].to_numpy()
        window = X.iloc[end - 150 : end].loc[:, listed]
        best = TylerCovariance(**MARGINALIZE).fit(window).precision_.sum(1)
        assert not fold.weights[~listed].any()
        assert_close(fold.weights[listed], best / best.sum(), 1e-3)


@pytest.mark.parametrize(
    ("estimator", "policy"),
    [
        (TylerCovariance(**MARGINALIZE), "marginalize"),
        (StudentTCovariance(), "marginalize"),
        (HuberCovariance(), "omit"),
    ],
)
@pytest.mark.parametrize("end", [150, 205, 300, 400])
def test_nan_stands_where_skfolios_own_estimator_puts_it(estimator, policy, end):
    X, active = (frame.iloc[:end] for frame in panel())
    for mask in (None, active):
        ours = RobustCovariance(estimator, min_observations=20).fit(X, active_mask=mask)
        theirs = EWCovariance(min_observations=20).fit(X, active_mask=mask)
        np.testing.assert_array_equal(np.isnan(ours.covariance_), np.isnan(theirs.covariance_))
        kept = np.isfinite(ours.location_)
        alone = sklearn.clone(estimator).set_params(nan_policy=policy).fit(X.loc[:, kept])
        assert_close(ours.covariance_[np.ix_(kept, kept)], alone.covariance_)
        assert np.isfinite(ours.score(X)) and list(ours.feature_names_in_) == list(X)
    assert ours.__sklearn_tags__().input_tags.allow_nan


def test_only_the_current_listing_counts_and_a_new_one_warms_up():
    X, active = correlated()[:, :5], np.ones((500, 5), bool)
    active[300:310, 0] = active[:489, 1] = False
    before = X.copy()
    fitted = RobustCovariance(TylerCovariance(location=np.arange(5) / 50))
    fitted.fit(X, active_mask=active)
    np.testing.assert_array_equal(X, before)
    np.testing.assert_array_equal(fitted.location_, [0, np.nan, 0.04, 0.06, 0.08])
    X[:310, 0] = np.nan
    alone = TylerCovariance(location=[0, 0.04, 0.06, 0.08], **MARGINALIZE).fit(np.delete(X, 1, 1))
    assert_close(fitted.estimator_.covariance_, alone.covariance_)
    active[488, 1] = True
    assert np.isfinite(fitted.fit(X, active_mask=active).covariance_).all()
    assert np.isnan(fitted.fit(X, active_mask=active & False).covariance_).all()
    with pytest.raises(ValueError, match=r"active_mask must.*\(500, 5\)"):
        fitted.fit(X, active_mask=active[0])


def test_assets_that_never_overlap():
    X = panel()[0]
    X.iloc[150:, 4] = np.nan
    with pytest.warns(UserWarning, match="column 'e'.*active_mask"):
        assert np.isnan(RobustCovariance().fit(X).location_).tolist() == [0, 0, 0, 0, 1]
    active = np.ones(X.shape, bool)
    active[150:, 4] = False
    assert np.isnan(RobustCovariance().fit(X, active_mask=active).location_).sum() == 1
    with pytest.raises(tj.NoSolutionError, match="'b' is constant"):
        RobustCovariance().fit(X.assign(b=0.0))


def test_a_pickle_from_before_min_observations_opens():
    old = RobustCovariance()
    del old.min_observations
    assert np.isfinite(
        sklearn.clone(pickle.loads(pickle.dumps(old))).fit(panel()[0]).location_
    ).all()


@pytest.mark.parametrize("rank", [5, np.int64(5)], ids=repr)
def test_a_rank_follows_the_assets_that_are_left(rank):
    X, active = panel()
    assert (
        RobustCovariance(TylerCovariance(rank=rank)).fit(X, active_mask=active).estimator_.rank_
        == 4
    )
