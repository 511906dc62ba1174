import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import streamssm as ssm
from streamssm import offline
from tests.support.families import Logistic
from tests.support.grid import ar1_grid

COUNTS = ssm.Model(ssm.AR(1, [0.7], 0.3, mean=1.0), ssm.Poisson()).simulate(120, seed=1).y
UNKNOWN = ssm.Model(ssm.AR(1, mean=ssm.Free()), ssm.Poisson())


@pytest.fixture(scope="module")
def exact():
    """The grid's maximum, as (mean, coef, var)."""

    def cost(v):
        return -ar1_grid(COUNTS, lambda t, y, x: y * x - np.exp(x), v[1], v[2], v[0], n_nodes=60, width=6).loglik

    return optimize.minimize(cost, [1, 0.7, 0.3], bounds=[(0, 2), (0, 0.9), (0.1, 1)]).x


@pytest.mark.parametrize("options", [{"method": "em"}, {"likelihood": "relative"}, {"likelihood": "ais"}], ids=str)
def test_simulated_fits_reach_the_exact_maximum_from_afar(exact, options):
    start = UNKNOWN.with_params({"ar.mean": 0.3, "ar.coef": [0.2], "ar.var": 1.0})
    fit = offline.fit(start, COUNTS, seed=1, **options)
    assert fit.converged and 0 < fit.details["loglik_se"] < 0.03
    found, se = (np.hstack([own[f"ar.{name}"] for name in ("mean", "coef", "var")]) for own in (fit.params, fit.se))
    # A fixed sample's score is noisy: over seeds its estimates spread by a sixth of a standard error.
    assert_allclose((found - exact) / se, 0, atol=0.05 if "ais" in options.values() else 0.5)


@pytest.mark.parametrize("seed", [3, 4, 7])
def test_the_relative_likelihood_does_not_swing_for_ever(seed):
    assert offline.fit(UNKNOWN, COUNTS, likelihood="relative", seed=seed, max_iter=40).converged


def test_em_takes_a_diffuse_level_and_the_familys_unknowns():
    y = ssm.Model(ssm.Level(0.2), ssm.NegativeBinomial(5), initial=(3.0, 0.0)).simulate(60, seed=2).y
    model = ssm.Model(ssm.Level(ssm.Free(0.5)) + ssm.Seasonal(2, 0.0), ssm.NegativeBinomial(ssm.Free(2.0)))
    em, direct = offline.fit(model, y, method="em", seed=1), offline.fit(model, y, likelihood="importance", seed=1)
    assert em.converged and em.n_diffuse == 2 and em.loglik == pytest.approx(direct.loglik, abs=0.03)
    with pytest.warns(ssm.ConvergenceWarning, match="max_iter=2"):
        assert not offline.fit(model, y, method="em", seed=1, max_iter=2).converged


def test_em_refuses_states_that_are_tied_to_the_unknowns():
    with pytest.raises(ssm.ModelError, match="method='mle'"):
        offline.fit(ssm.Model(ssm.ARIMA((0, 0, 1)), ssm.Poisson(3)), COUNTS, method="em", seed=1)


@pytest.mark.parametrize(
    ("truth", "unknown"),
    [
        (ssm.StudentT(4, 1.0), ssm.StudentT()),
        (ssm.NegativeBinomial(4), ssm.NegativeBinomial()),
        (ssm.Gamma(3), ssm.Gamma()),
        (ssm.Binomial(5), ssm.Binomial(5)),
        (ssm.Volatility(0.1, 8), ssm.Volatility(ssm.Free(), ssm.Free())),
        (ssm.GaussianMixture([0.9, 0.1], [0, 0], [0.3, 9]), ssm.GaussianMixture([0.9, 0.1], [0, 0])),
        (Logistic(0.4), Logistic()),
    ],
    ids=lambda family: type(family).__name__,
)
def test_every_family_recovers_its_parameters(truth, unknown):
    true = ssm.Model(ssm.AR(1, [0.9], 0.1, mean=1.0), truth)
    fit = offline.fit(ssm.Model(ssm.AR(1, mean=ssm.Free()), unknown), true.simulate(600, seed=4).y)
    assert fit.converged
    for name, value in fit.params.items():
        assert (
            abs(np.sort(np.atleast_1d(value)) - true.params[name]) < 3.5 * np.sort(np.atleast_1d(fit.se[name]))
        ).all()


def test_a_variance_of_zero_and_a_prior():
    y = np.tile([4.0, 5, 6, 5], 15)
    for options in ({}, {"likelihood": "importance", "seed": 1}, {"likelihood": "ais", "seed": 1}):
        fit = offline.fit(ssm.Model(ssm.Level(), ssm.Poisson()), y, **options)
        assert fit.converged and fit.params["level.var"] < 1e-6
        prior = ssm.Model(ssm.Level(stats.invgamma(30, scale=3)), ssm.Poisson())
        assert 0.05 < offline.fit(prior, y, method="map", **options).params["level.var"] < 3 / 31


def test_parametric_models_pickling_and_volatility_in_any_units():
    def build(mean, coef, sd):
        return ssm.Model(ssm.AR(1, [coef], sd**2, mean=mean), ssm.Poisson())

    tied = ssm.Parametric(build, mean=ssm.Free(0.5), coef=ssm.Free(0.5, bounds=(-0.99, 0.99)), sd=ssm.Free(0.5))
    direct = offline.fit(UNKNOWN, COUNTS)
    assert offline.fit(tied, COUNTS).loglik == pytest.approx(direct.loglik, abs=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(direct)).cov, direct.cov)
    y = ssm.Model(ssm.AR(1, [0.95], 0.1), ssm.Volatility()).simulate(500, seed=1).y.round(1)
    fits = [offline.fit(ssm.Model(ssm.AR(1, mean=ssm.Free()), ssm.Volatility()), k * y) for k in (1e-6, 1, 1e6)]
    assert_allclose([fit.params["ar.var"] for fit in fits], fits[1].params["ar.var"], rtol=1e-3)


def test_the_bootstrap_corrects_the_coefficient_upwards():
    fit = offline.fit(UNKNOWN, COUNTS)
    boot = fit.bootstrap(100, seed=1, n_jobs=1)
    assert boot.corrected["ar.coef"] > fit.params["ar.coef"]
    assert boot.se["ar.mean"] == pytest.approx(fit.se["ar.mean"], rel=0.3)


def test_the_bootstrap_keeps_a_diffuse_level_and_the_totals():
    y = ssm.Model(ssm.Level(0.001), ssm.Poisson(), initial=(8.0, 0.0)).simulate(80, seed=1).y
    fit = offline.fit(ssm.Model(ssm.Level(), ssm.Poisson()), y)
    assert fit.bootstrap(40, seed=1, n_jobs=1).se["level.var"] == pytest.approx(fit.se["level.var"], rel=0.4)
    shares = ssm.Model(ssm.Level(0.005), ssm.Multinomial(3000)).simulate(80, seed=1).y
    fit = offline.fit(ssm.Model(ssm.Level(), ssm.Multinomial()), shares)
    assert fit.bootstrap(60, seed=1, n_jobs=1).se["level.var"] == pytest.approx(fit.se["level.var"], rel=0.4)


@pytest.mark.parametrize("kind", [ssm.LaplaceFilter, ssm.ParticleFilter])
def test_refit(kind):
    live = kind(UNKNOWN.with_params({"ar.mean": 0.0, "ar.coef": [0.1], "ar.var": 1.0}), history="all")
    live.run(COUNTS)
    new = offline.refit(live)
    assert type(new) is kind and new.steps == 120 and new.loglik > live.loglik
    assert new.model.params["ar.var"] == pytest.approx(offline.fit(UNKNOWN, COUNTS).params["ar.var"], rel=1e-3)


def test_only_zero_counts_cannot_be_fitted_from_a_diffuse_start():
    with pytest.raises(ssm.ModelError, match="initial="):
        offline.fit(ssm.Model(ssm.Level(), ssm.Poisson()), np.zeros(30))


def test_a_likelihood_without_a_maximum_says_so():
    with pytest.warns(ssm.ConvergenceWarning, match="no maximum"):
        assert not offline.fit(UNKNOWN, np.zeros(30)).converged
    with pytest.raises(ssm.DataError, match="every value of y is 0"):
        offline.fit(ssm.Model(ssm.AR(1), ssm.Volatility()), np.zeros(30))
