"""Each learner against exact posteriors, in spread as well as mean."""

import warnings

import numpy as np
import pytest
from scipy import stats

import streamssm as ssm
from tests.support.posterior import assert_close, local_level, local_level_posterior
from tests.support.problems import LEVEL, SMALL, VARIANCE, problem

LIU_WEST, STORVIK, LEARNING, SMC2 = ssm.LiuWestFilter, ssm.StorvikFilter, ssm.ParticleLearningFilter, ssm.SMC2Filter
SLOW = pytest.mark.slow


def limits(f):
    """On the error of a mean, in posterior sds, and on the relative error of an sd.

    Those of Liu-West are four standard errors: of as many independent draws as its diversity, together with the bias
    of its jitter, which the manual's table puts at 0.05 sd and 2%.
    """
    if not isinstance(f, LIU_WEST):
        return 0.3, 0.2
    assert f.diversity > min(f.n_particles / 4, 400)
    return 4 * np.hypot(f.diversity**-0.5, 0.05), 4 * np.hypot((2 * f.diversity) ** -0.5, 0.02)


def fed(f, y):
    for value in y:
        f.update(value)
    return f


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=SLOW) for seed in range(1, 5))])
def test_local_level_at_300_steps(seed):
    y = local_level(300, seed, state_var=[0.25, 1, 0.1, 2][seed % 4])
    exact = local_level_posterior(y, VARIANCE)
    for kind in (LIU_WEST, STORVIK, LEARNING, SMC2):
        f = fed(kind(LEVEL, n_particles=1_000 if kind is SMC2 else 20_000, seed=seed), y)
        assert_close(exact, f.params, *limits(f))
        assert not f.degenerate
        assert abs(f.loglik - exact.log_evidence) < (0.2 if kind is LIU_WEST else 0.5)


@SLOW
@pytest.mark.filterwarnings("ignore::streamssm.core.errors.DegeneracyWarning")
@pytest.mark.parametrize("seed", range(3))
def test_local_level_at_10000_steps(seed):
    y = local_level(10_000, seed, state_var=[0.25, 1, 0.1, 2][seed])
    exact = local_level_posterior(y, VARIANCE)
    f = fed(SMC2(LEVEL, n_particles=1_000, seed=seed), y)
    assert_close(exact, f.params, 0.3, 0.2)
    assert abs(f.loglik - exact.log_evidence) < 0.6
    f = ssm.offline.refit(fed(LEARNING(LEVEL, n_particles=1_000, seed=seed, history="all"), y[:9_000]), n_jobs=1)
    assert_close(exact, fed(f, y[9_000:]).params, 0.3, 0.2)
    assert not f.degenerate


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *(
            (name, kind)
            for name in ("diffuse_level", "autoregression", "effects", "volatility", "heavy_tails")
            for kind in (LIU_WEST, STORVIK, LEARNING, SMC2)
        ),
        *((name, kind) for name in ("not_conjugate", "custom", "nonlinear", "tied") for kind in (LIU_WEST, SMC2)),
    ],
)
def test_posterior_and_evidence_of_other_models(name, kind):
    model, y, exact, more = problem(name)
    f = kind(model, n_particles=300 if name == "tied" else 1_000 if kind is SMC2 else 20_000, seed=1)
    f.run(y, **more)
    assert_close(exact, f.params, *limits(f))
    assert abs(f.loglik - exact.log_evidence) < 0.4


def holsclaw():
    coef = ssm.Free([0.9], prior=stats.norm(0.7, 0.3))
    state = ssm.Regression(["intercept", "z"], ssm.Free([0.3, 0.3], prior=SMALL)) + ssm.AR(1, coef, unknown(0.5))
    return ssm.Model(state, ssm.Gaussian(unknown(0.5))), {"z": np.random.default_rng(0).normal(size=60)}


def wide_start():
    """Holsclaw's own start, from which no sampled state would meet the data."""
    model, inputs = holsclaw()
    return ssm.Model(sum(model.components), model.obs, initial=(0.0, 1e7), initial_lag=1), inputs


def unknown(value):
    return ssm.Free(value, prior=SMALL)


def structure():
    state = ssm.Trend(unknown(0.4), 0.01) + ssm.Seasonal(4, unknown(0.3), "trig") + ssm.Cycle(9, 0.8, unknown(0.4))
    return ssm.Model(state, ssm.Gaussian(ssm.Input("noise"))), {"noise": np.linspace(1, 2, 60)}


def second_order():
    state = ssm.AR(2, ssm.Free([0.9, -0.4], prior=stats.norm(0, 0.6)), unknown(0.5), ssm.Free(3.0, prior=stats.norm(2)))
    return ssm.Model(state, ssm.Gaussian(0.2), initial_lag=1), None


def two_series():
    return ssm.Model(ssm.Kinematic(1, unknown(0.3), dim=2), ssm.Gaussian(unknown([0.3, 0.6]))), None


@pytest.mark.parametrize(
    "build", [wide_start, *(pytest.param(b, marks=SLOW) for b in (holsclaw, structure, second_order, two_series))]
)
def test_derived_statistics_give_the_posterior_of_the_likelihood(build):
    """SMC² knows nothing of conjugacy, and is held to exact posteriors above."""
    model, inputs = build()
    y = model.simulate(60, inputs, seed=1).y
    y[17] = np.nan
    reference = SMC2(model, n_particles=3_000, seed=1)
    reference.run(y, inputs)
    # With this many states, a mean from 20,000 sampled paths has a standard error of 0.55 sd; from 200,000, of 0.12.
    many_states = build in (structure, two_series)
    n_paths = 200_000 if many_states else 20_000
    learners = [STORVIK(model, n_particles=n_paths, seed=1), LEARNING(model, n_particles=3_000, seed=1)]
    for f in learners:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if type(f) is STORVIK and not many_states else "error")
            f.run(y, inputs)
        assert abs(f.loglik - reference.loglik) < 1
        assert (abs(f.mean - reference.mean) < 0.4 * np.sqrt(reference.cov.diagonal())).all()
    chains = ssm.offline.mcmc(model, y, inputs=inputs, method="gibbs", n_draws=1_500, warmup=100, seed=1, n_jobs=1)
    for result in (*learners, chains):
        for name, expected in reference.params.items():
            assert np.all(abs(result.params[name].mean - expected.mean) < 0.4 * expected.sd), (result, name)
            np.testing.assert_allclose(result.params[name].sd, expected.sd, rtol=0.3)


def test_smc2_with_forgetting_has_the_discounted_posterior():
    y = local_level(200, 0) * np.repeat([1, 2], 100)
    f = fed(SMC2(LEVEL, seed=1, forgetting=0.98), y)
    assert_close(local_level_posterior(y, VARIANCE, forgetting=0.98), f.params, 0.2, 0.15)


@pytest.mark.filterwarnings("ignore::streamssm.core.errors.DegeneracyWarning")
@pytest.mark.parametrize("kind", [LIU_WEST, STORVIK, LEARNING])
def test_forgetting_follows_a_change_of_variance(kind):
    y = np.random.default_rng(0).normal(0, np.repeat([1.0, 3.0], [1_500, 800]))
    model = ssm.Model(ssm.Level(0.01), ssm.Gaussian(VARIANCE), initial=(0.0, 1.0))
    drifting = fed(kind(model, n_particles=1_000, seed=1, forgetting=0.99), y).params["obs.var"]
    assert abs(drifting.mean - 9) < 2.5
    assert 0.6 < drifting.sd / (drifting.mean * np.sqrt(2 / 100)) < 1.5  # a memory of 100 observations
    assert fed(kind(model, n_particles=1_000, seed=1), y).params["obs.var"].mean < 5
