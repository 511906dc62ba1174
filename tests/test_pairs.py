"""Every kind of model with every method, against the tables of docs/choosing.md.

A pair that has a tick must agree with the model's reference filter, which is exact or has many particles. Any other
must raise a ModelError that names methods that have one.
"""

import inspect
import re
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import streamssm as ssm
from streamssm import offline
from tests.support.kinds import KINDS

pytestmark = pytest.mark.filterwarnings("ignore::streamssm.core.errors.ConvergenceWarning")  # the chains are short

TRUTH, PRIOR = 0.4, stats.invgamma(4, scale=2.4)  # the prior's mean is twice the truth, so a learner has to move
UNKNOWNS = {"": ssm.Free(TRUTH, prior=PRIOR), "value": ssm.Free(TRUTH), "prior": PRIOR, "nothing": ssm.Free()}
ROWS = {
    "`Gaussian`": ["gaussian"],
    "`Gaussian`, diffuse": ["gaussian_diffuse"],
    "`Gaussian`, several series": ["gaussian_vector", "factors"],
    "`cross_cov`": ["cross_cov"],
    "`Aggregate`": ["aggregate_vector"],
    "`Poisson`, `NegativeBinomial`, `Binomial`": ["poisson", "negative_binomial", "binomial"],
    "counts, diffuse": ["poisson_diffuse"],
    "counts, several series": ["poisson_vector"],
    "`StudentT`, `Gamma`, `Volatility`": ["student_t", "gamma", "volatility"],
    "`GaussianMixture`": ["mixture"],
    "`Multinomial`, your own family": ["multinomial", "own_family"],
    "`Parametric`, Gaussian": ["parametric"],
    "`Parametric`, counts": ["parametric_poisson"],
    "`Nonlinear`": ["nonlinear"],
    "`Custom`": ["custom"],
    "`ConditionallyLinear`": ["conditional"],
    "`Switching`": ["switching"],
    "`Switching`, counts or volatility": ["switching_counts"],
    "`GLARMA`": ["glarma"],
    "`Gaussian`, values without priors": ["gaussian:value"],
    "`Gaussian`, priors without values": ["gaussian:prior"],
    "`Gaussian`, neither": ["gaussian:nothing"],
}
HEAVY_TAILED = {"student_t", "mixture", "own_family"}
OWN_FILTERS = {"TransformedFilter", "AverageFilter", "AutoFilter", "IntermittentFilter"}  # each runs one kind of model
FILTERS = [name for name in ssm.__all__ if name.endswith("Filter") and name not in {"Filter", *OWN_FILTERS}]
LEARNERS = {"LiuWestFilter", "SMC2Filter", "StorvikFilter", "ParticleLearningFilter"}
METHODS = [*FILTERS, "Bank", "smooth", "loglik", "sample_states", "mode", "diagnose", "fit", "mcmc"]


def documented():
    """Whether each (kind, method) has a tick."""
    text, ticks = (Path(__file__).parents[1] / "docs" / "choosing.md").read_text("utf-8"), {}
    for table in re.findall(r"^\| model \|.*?\n\n", text, re.DOTALL | re.MULTILINE):
        (_, *heading), _, *rows = (
            [cell.strip() for cell in row.split("|")[1:-1]] for row in table.strip().splitlines()
        )
        for label, *cells in rows:
            for names, cell in zip(heading, cells, strict=True):
                methods = [name if name in METHODS else f"{name}Filter" for name in names.split(", ")]
                ticks |= {(kind, method): cell == "✓" for kind in ROWS[label] for method in methods}
    return ticks


WORKS = documented()


class Problem:
    """A model, a series from it with one missing row, and the reference answers."""

    def __init__(self, kind):
        self.kind, _, unknown = kind.partition(":")
        self.build = KINDS[self.kind]
        self.model = self.build(UNKNOWNS[unknown])
        (self.name,) = self.model.free
        self.y = self.build(TRUTH).simulate(30, seed=1).y.astype(float)
        self.y[7] = np.nan

    def filtered(self, value, n_particles):
        model = self.build(value)
        if self.kind == "switching":
            f = ssm.SwitchingFilter(model, method="particle", n_particles=2_000, seed=0)
        elif self.kind == "glarma":
            f = ssm.GlarmaFilter(model)
        elif WORKS[self.kind, "KalmanFilter"]:
            f = ssm.KalmanFilter(model)
        else:
            f = ssm.ParticleFilter(model, n_particles=n_particles, seed=0)
        f.run(self.y)
        return f

    @cached_property
    def reference(self):
        return self.filtered(TRUTH, 100_000)

    @cached_property
    def profile(self):
        """A grid of the unknown, and the log-likelihood there."""
        grid = np.geomspace(0.04, 3, 30)
        return grid, np.array([self.filtered(value, 20_000).loglik for value in grid])

    def check_state(self, mean, within=0.15):
        """In posterior standard deviations."""
        assert (abs(mean - self.reference.mean) <= within * np.sqrt(self.reference.cov.diagonal()) + 1e-9).all()

    def check_posterior(self, mean, evidence=None):
        grid, logliks = self.profile
        logs = logliks + PRIOR.logpdf(grid) + np.log(grid * np.log(grid[1] / grid[0]))
        weights = np.exp(logs - logsumexp(logs))
        assert abs(mean - weights @ grid) < 0.35 * np.sqrt(np.cov(grid, aweights=weights, ddof=0))
        assert evidence is None or abs(evidence - logsumexp(logs)) < 0.5

    def check_estimate(self, model):
        """It is near the top of the reference likelihood."""
        value = float(np.ravel(model.params[self.name])[0])
        assert self.filtered(value, 20_000).loglik > self.profile[1].max() - (0.8 if self.kind in HEAVY_TAILED else 0.4)


problem = cache(Problem)


def make_filter(p, method):
    kind = getattr(ssm, method)
    options = {"history": "all"}
    if method == "ChangepointFilter":
        options["hazard"] = 1e-9
    elif method == "EnsembleKalmanFilter":
        options |= {"seed": 1, "n_members": 10_000}
    elif method != "SwitchingFilter" and "seed" in inspect.signature(kind).parameters:
        n_particles = 1_000 if method == "SMC2Filter" else 4_000 if method in LEARNERS else 20_000
        options |= {"seed": 1, "n_particles": 400 if method in LEARNERS and "parametric" in p.kind else n_particles}
    return kind(p.model, **options)


def check_filter(p, method):
    f = make_filter(p, method)
    f.run(p.y)
    if method in LEARNERS:
        return p.check_posterior(np.ravel(f.params[p.name].mean)[0], f.loglik)
    loose = method == "DiscountFilter"  # it learns the noise variance, and puts a discount in the place of a level's
    p.check_state(f.mean, 0.4 if loose else 0.15)
    assert abs(f.loglik - p.reference.loglik) < (1.5 if loose else 0.4)
    ours, expected = f.forecast(2), p.reference.forecast(2)
    assert (abs(ours.mean - expected.mean) < 0.1 * np.sqrt(expected.var)).all()
    # A Gaussian in the place of a skewed law overstates the variance of exp(signal), here by up to 18%.
    assert loose or np.allclose(ours.var, expected.var, rtol=0.2 if method == "LaplaceFilter" else 0.15)


def check_bank(p):
    bank = ssm.Bank(p.model)
    bank.run(p.y, keys=["a"] * len(p.y))
    p.check_state(bank.mean[0])
    assert abs(bank.loglik[0] - p.reference.loglik) < 0.4


def check_smooth(p):
    p.check_state(offline.smooth(p.model, p.y, **({"seed": 1} if p.kind == "custom" else {})).mean[-1], 0.2)


def check_loglik(p):
    assert abs(offline.loglik(p.model, p.y, seed=1).value - p.reference.loglik) < (2 if p.kind in HEAVY_TAILED else 0.4)
    if p.kind in HEAVY_TAILED:  # where the default is rough
        assert abs(offline.loglik(p.model, p.y, likelihood="importance", seed=1).value - p.reference.loglik) < 0.4


def check_sample_states(p):
    draws, smoothed = offline.sample_states(p.model, p.y, seed=1), offline.smooth(p.model, p.y)
    p.check_state(draws[:, -1].mean(axis=0), 0.25)
    assert np.mean(abs(draws.mean(axis=0) - smoothed.mean) / np.sqrt(smoothed.var)) < 0.15
    assert abs(np.mean(draws.var(axis=0) / smoothed.var) - 1) < 0.15


def check_mode(p):
    found = offline.mode(p.model, p.y)
    assert found.converged
    p.check_state(found.mean[-1], 0.5)  # a skewed law's mode is not its mean


def check_diagnose(p):
    """Under the true model the residuals are standard normal."""
    y = p.build(TRUTH).simulate(300 if "vector" not in p.kind else 150, seed=2).y
    checks = offline.diagnose(p.model, y)
    residuals = np.reshape(checks.innovations if hasattr(checks, "innovations") else checks.residuals, (len(y), -1))
    assert stats.kstest(residuals[2:, 0], "norm").pvalue > 0.001


def check_fit(p):
    p.check_estimate(offline.fit(p.model, p.y, **({"seed": 1} if p.kind in ("custom", "conditional") else {})).model)


def check_mcmc(p):
    p.check_posterior(offline.mcmc(p.model, p.y, n_draws=1_200, n_chains=1, seed=1).draws[p.name].mean())


def check(p, method):
    return check_filter(p, method) if method in FILTERS else globals()[f"check_{method.lower()}"](p)


def pairs(works, methods=METHODS):
    return [pair for pair, ticked in WORKS.items() if ticked == works and pair[1] in methods]


def test_the_tables_are_whole():
    kinds = [kind for row in ROWS.values() for kind in row]
    assert set(WORKS) == {(kind, method) for kind in kinds for method in METHODS}
    assert set(KINDS) <= set(kinds)


@pytest.mark.parametrize("kind", sorted({kind for kind, _ in pairs(False)}))
def test_a_refusal_names_methods_that_work(kind):
    for method in [method for own, method in pairs(False) if own == kind]:
        with pytest.raises(ssm.ModelError) as refusal:
            check(problem(kind), method)
        message = str(refusal.value)
        ticks = [WORKS[kind, name] for name in set(re.findall(r"\w+", message)) & set(METHODS) - {method}]
        # Where values or priors are lacking, a message may also say what would run once they are given.
        assert any(ticks) and (all(ticks) or ":" in kind), message


@pytest.mark.parametrize("kind", ["switching", "glarma"])
def test_a_learner_is_offered_for_priors_without_values(kind):
    with pytest.raises(ssm.ModelError, match="LiuWestFilter"):
        offline.smooth(KINDS[kind](PRIOR), problem(kind).y)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "method"), pairs(True))
def test_a_pair_agrees_with_the_reference(kind, method):
    check(problem(kind), method)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "method"), pairs(True, FILTERS))
def test_a_monitor_and_refit_take_every_filter(kind, method):
    p = problem(kind)
    monitor = ssm.Monitor(make_filter(p, method))
    reports = monitor.run(p.y)
    assert np.isfinite(reports.score).all() and not reports.alarm.any()
    refitted = offline.refit(monitor, **({"n_draws": 600, "n_chains": 1} if method in LEARNERS else {})).filter
    assert type(refitted) is type(monitor.filter) and refitted.steps == len(p.y)
    if method in LEARNERS:
        p.check_posterior(np.ravel(refitted.params[p.name].mean)[0])
    elif method != "DiscountFilter":  # whose refit chooses discounts, not values
        p.check_estimate(refitted.model)
    assert np.isfinite(refitted.update(p.y[0]))


def test_a_parametric_model_learns_as_the_model_that_it_builds():
    y, time = problem("poisson").y[:8], [0, 1, 2, 5, 6, 6, 8, 9]
    plain, tied = (
        ssm.LiuWestFilter(KINDS[kind](PRIOR), n_particles=50, seed=1) for kind in ("poisson", "parametric_poisson")
    )
    np.testing.assert_allclose(tied.run(y, time=time).logp, plain.run(y, time=time).logp)


@pytest.mark.parametrize("taker", [ssm.KalmanFilter, ssm.Bank, lambda fit: offline.smooth(fit, [1.0])])
def test_a_fit_in_the_place_of_its_model_is_told_so(taker):
    with pytest.raises(ssm.ModelError, match=r"not a FitResult; pass its \.model"):
        taker(offline.fit(ssm.Model(ssm.Level()), ssm.datasets.nile().y))


@pytest.mark.parametrize("own", sorted(OWN_FILTERS - {"AutoFilter"}))
def test_a_model_with_a_filter_of_its_own_runs_with_that_and_with_fit(own):
    level = ssm.Model(ssm.Level(1.0), ssm.Gaussian(1.0))
    models = [ssm.Transformed(level), ssm.Average([level]), ssm.Intermittent(0.9, 1.0)]
    (model,), y = [m for m in models if own == f"{type(m).__name__}Filter"], [1.0, 3.0, 2.0]
    loglik = getattr(ssm, own)(model).run(y).logp.sum()
    assert [offline.fit(model, y).loglik, offline.loglik(model, y).value] == pytest.approx([loglik] * 2)
    takers = [ssm.KalmanFilter, ssm.LaplaceFilter, ssm.ParticleFilter, ssm.Bank]
    takers += [lambda m, task=task: task(m, y) for task in (offline.smooth, offline.mode, offline.diagnose)]
    for taker in takers:
        with pytest.raises(ssm.ModelError, match=own):
            taker(model)
    with pytest.raises(ssm.ModelError, match="KalmanFilter"):
        getattr(ssm, own)(level)
