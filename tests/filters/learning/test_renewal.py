"""Learners with `refit="auto"`, inner filters that size themselves, and guided proposals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import streamssm as ssm
from streamssm.models.systems.base import bind
from streamssm.offline.sampling.tempering import log_prior_mass
from tests.support.posterior import assert_close, local_level, local_level_posterior
from tests.support.problems import LEVEL, VARIANCE, problem

SLOW = pytest.mark.slow
LIU_WEST, STORVIK, LEARNING = LEARNERS = ssm.LiuWestFilter, ssm.StorvikFilter, ssm.ParticleLearningFilter
pytestmark = pytest.mark.filterwarnings("error::streamssm.core.errors.DegeneracyWarning")


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (LIU_WEST, "custom"),
        (STORVIK, "autoregression"),
        (LEARNING, "diffuse_level"),
        pytest.param(LEARNING, "volatility", marks=SLOW),
        pytest.param(STORVIK, "heavy_tails", marks=SLOW),
    ],
)
def test_the_posterior_and_the_evidence_are_exact_after_renewals(kind, name, monkeypatch):
    monkeypatch.setattr("streamssm.filters.learning.renewals._FIRST", 10)
    model, y, exact, more = problem(name)
    f = kind(model, n_particles=2_000, seed=1, refit="auto")
    out = f.run(y, **more)
    assert_close(exact, f.params, 0.3, 0.2)
    assert abs(f.loglik - exact.log_evidence) < 0.3
    assert_allclose(out.logp.sum(), f.loglik)
    assert len(f.history) == len(y)


@SLOW
def test_renewals_save_a_learner_that_would_degenerate():
    y = local_level(3_000, 5)
    with pytest.warns(ssm.DegeneracyWarning, match="refit='auto'"):
        STORVIK(LEVEL, n_particles=1_000, seed=1).run(y)
    f, exact = STORVIK(LEVEL, n_particles=1_000, seed=1, refit="auto"), local_level_posterior(y, VARIANCE)
    f.run(y)
    assert_close(exact, f.params, 0.5, 0.25)
    assert abs(f.loglik - exact.log_evidence) < 1


@pytest.mark.parametrize("kind", LEARNERS)
def test_run_update_logpdf_and_checkpoints_agree_across_renewals(kind, tmp_path):
    y, (whole, single) = local_level(34, 0), (kind(LEVEL, n_particles=200, seed=1, refit="auto") for _ in range(2))
    y[15] = np.nan
    logp = whole.run(y).logp
    for t, value in enumerate(y):
        if t in (10, 20):
            single.save(tmp_path / "f")
            single = ssm.load(tmp_path / "f")
        assert single.logpdf(value) == single.update(value) == logp[t]
    assert_array_equal(single.params["obs.var"].particles, whole.params["obs.var"].particles)


def test_an_update_whose_renewal_fails_changes_nothing(monkeypatch):
    y, (f, g) = local_level(18, 0), (LIU_WEST(LEVEL, n_particles=200, seed=1, refit="auto") for _ in range(2))

    def interrupt(*_):
        raise KeyboardInterrupt

    f.run(y[:8])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("streamssm.offline.sampling.tempering.Tempering.run", interrupt)
        f.run(y[8:])
    f.run(y[f.steps :])
    g.run(y)
    assert f.loglik == g.loglik
    assert_array_equal(f.params["obs.var"].particles, g.params["obs.var"].particles)


def test_a_renewal_that_does_not_arrive_warns_and_marks_the_filter(monkeypatch):
    monkeypatch.setattr("streamssm.offline.sampling.tempering._MOST_RISES", 0)
    f = LIU_WEST(LEVEL, n_particles=200, seed=1, refit="auto")
    with pytest.warns(ssm.DegeneracyWarning, match="could not be renewed"):
        f.run(local_level(17, 0))
    assert f.degenerate and f.steps == 17


def test_forgetting_bounds_what_a_renewal_keeps():
    f = LIU_WEST(LEVEL, n_particles=200, seed=1, refit="auto", forgetting=0.95)
    f.run(local_level(80, 0))
    assert 40 <= f.forgotten <= 60 and len(f.history) == 20


def test_the_mass_of_a_prior_that_a_constraint_cuts():
    prior = stats.norm(0.9, 0.2)
    mass = log_prior_mass(bind(ssm.Model(ssm.AR(1, prior, VARIANCE), ssm.Gaussian(1.0))))
    assert abs(mass - np.log(prior.cdf(1) - prior.cdf(-1))) < 0.03


def test_smc2_grows_its_inner_filters_and_stays_exact(tmp_path):
    model, y, exact, _ = problem("volatility")
    f = ssm.SMC2Filter(model, seed=1)
    f.run(y)
    assert_close(exact, f.params, 0.25, 0.15)
    assert abs(f.loglik - exact.log_evidence) < 0.3 and f.n_state_particles == 32
    sharp = ssm.Model(ssm.AR(1, [0.7], VARIANCE, 3.0), ssm.Poisson())
    g = ssm.SMC2Filter(sharp, n_particles=100, seed=1)
    g.run(sharp.with_params({"ar.var": 0.5}).simulate(30, seed=1).y)
    g.save(tmp_path / "g")
    loaded = ssm.load(tmp_path / "g")
    assert loaded.n_state_particles > 32 and loaded.update(20) == g.update(20)


@SLOW
@pytest.mark.parametrize("kind", [*LEARNERS, ssm.SMC2Filter])
def test_guided_learners_find_the_exact_posterior(kind):
    model, y, exact, _ = problem("volatility")
    size = {"n_particles": 500, "n_state_particles": 8} if kind is ssm.SMC2Filter else {}
    guided, plain = (kind(model, seed=1, proposal=proposal, **size) for proposal in ("guided", "bootstrap"))
    guided.run(y)
    assert_close(exact, guided.params, 0.3, 0.2)
    assert abs(guided.loglik - exact.log_evidence) < 0.3
    assert guided.loglik != plain.run(y).logp.sum()


def test_refusals():
    with pytest.raises(ValueError, match="refit must be"):
        LIU_WEST(LEVEL, refit=True)
    with pytest.raises(ValueError, match="proposal must be"):
        STORVIK(LEVEL, proposal="optimal")
    with pytest.raises(ssm.ModelError, match="no proposal function"):
        LIU_WEST(problem("custom").model, proposal="guided")
