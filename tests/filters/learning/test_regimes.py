"""Learners on Switching models, against posteriors on a grid.

The likelihood at each point is Hamilton's recursion where the regimes have no memory, and otherwise a sum over all the
sequences of regimes. Both are written out here.
"""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import streamssm as ssm
from streamssm.filters.learning.regimes.branching import branch_and_thin
from tests.support.regimes import flu_model

pytestmark = pytest.mark.filterwarnings("ignore::streamssm.DegeneracyWarning")
slow = pytest.mark.slow
CHAIN, LEAVE = "switching.transition", 0.2
ROWS = [stats.dirichlet([8, 2]), [LEAVE, 1 - LEAVE]]
VARIANCE, MEAN = stats.invgamma(4, scale=3), stats.norm(1, 1.5)
SMC2, LIU_WEST, PL, STORVIK = ssm.SMC2Filter, ssm.LiuWestFilter, ssm.ParticleLearningFilter, ssm.StorvikFilter


class Exact(NamedTuple):
    model: object
    y: np.ndarray
    names: list
    mean: np.ndarray
    sd: np.ndarray
    evidence: float
    second: float  # the probability of regime 1 at the last row


def on_grid(model, y, name, prior, axis, likelihood):
    """The unknowns are `name` in each regime, which ascends, and the chance of staying in regime 0."""
    stays = 1 / (1 + np.exp(-np.linspace(-3, 6, 28)))
    low, high, stay = (a.ravel() for a in np.meshgrid(axis, axis, stays, indexing="ij"))
    low, high, stay = (a[low <= high] for a in (low, high, stay))
    widths = np.gradient(axis)
    mass = prior.pdf(low) * prior.pdf(high) * np.interp(low, axis, widths) * np.interp(high, axis, widths)
    mass *= np.where(low == high, 1, 2) * stats.beta(8, 2).pdf(stay) * stay * (1 - stay) * 9 / 27
    chain = np.array([[stay, 1 - stay], [0 * stay + LEAVE, 0 * stay + 1 - LEAVE]])
    first = np.array([0 * stay + LEAVE, 1 - stay]) / (LEAVE + 1 - stay)
    loglik, second = likelihood(y, np.array([low, high]), chain, first)
    evidence = logsumexp(loglik, b=mass)
    weights, points = mass * np.exp(loglik - evidence), np.array([low, high, stay])
    mean, names = points @ weights, [f"regime0.{name}", f"regime1.{name}", CHAIN]
    return Exact(model, y, names, mean, np.sqrt(points**2 @ weights - mean**2), evidence, second @ weights)


def hamilton(density, y, values, chain, first):
    axis, places = np.unique(values, return_inverse=True)
    total, ahead = 0, first
    for value in y:
        probs = ahead * (1 if np.isnan(value) else density(value, axis)[places].reshape(values.shape))
        total, probs = total + np.log(probs.sum(axis=0)), probs / probs.sum(axis=0)
        ahead = np.einsum("in,ijn->jn", probs, chain)
    return total, probs[1]


def enumerated(moves, y, values, chain, first):
    """A scalar Kalman filter for each sequence. `moves` gives each regime's T, c, Q and H; T = 1 starts diffuse."""
    coef, shift, noise, obs = (np.broadcast_to(part, values.shape) for part in moves(values))
    if (coef == 1).all():
        weight, mean, var = first[None] / np.sqrt(2 * np.pi), np.full((1, *values.shape), y[0]), obs[None]
    else:
        weight, mean, var = first[None], (shift / (1 - coef))[None], (noise / (1 - coef**2))[None]
    for t, value in enumerate(y):
        if t:
            weight = (weight[:, :, None] * chain).reshape(-1, *values.shape)
            mean, var = (a.reshape(-1, 1, a.shape[-1]) for a in (mean, var))
            mean, var = coef * mean + shift, coef**2 * var + noise
        if not np.isnan(value) and (t or (coef != 1).any()):
            weight = weight * np.exp(-0.5 * (value - mean) ** 2 / (var + obs)) / np.sqrt(2 * np.pi * (var + obs))
            mean, var = mean + var / (var + obs) * (value - mean), var * obs / (var + obs)
    return np.log(weight.sum(axis=(0, 1))), weight[:, 1].sum(axis=0) / weight.sum(axis=(0, 1))


def intercept(value):
    return ssm.FixedEffects(["intercept"], value)


def poisson_lognormal(y, means):
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    return stats.poisson.pmf(y, np.exp(means[:, None] + 0.3 * nodes)) @ weights / weights.sum()


def white(mean, var):
    return ssm.AR(1, [0.0], var, mean)


# The regime at a value, that value's name, prior and two true values, and the density of y given it.
MEMORYLESS = {
    "means": (
        lambda v: ssm.Model(intercept(v), ssm.Gaussian(1.0)),
        "fixed_effects.coef",
        lambda y, v: stats.norm.pdf(y, v),
    ),
    "counts": (
        lambda v: ssm.Model(intercept(v), ssm.Poisson(2.0)),
        "fixed_effects.coef",
        lambda y, v: stats.poisson.pmf(y, 2 * np.exp(v)),
    ),
    "volatility": (
        lambda v: ssm.Model(intercept(v), ssm.Volatility()),
        "fixed_effects.coef",
        lambda y, v: stats.norm.pdf(y, 0, np.exp(v / 2)),
    ),
    "heavy": (
        lambda v: ssm.Model(intercept(v), ssm.StudentT(var=1.0, df=4)),
        "fixed_effects.coef",
        lambda y, v: stats.t.pdf(y, 4, v, 0.5**0.5),
    ),
    "states": (lambda v: ssm.Model(white(v, 0.6), ssm.Gaussian(0.4)), "ar.mean", lambda y, v: stats.norm.pdf(y, v)),
    "counted states": (lambda v: ssm.Model(white(v, 0.09), ssm.Poisson()), "ar.mean", poisson_lognormal),
}
NEARLY_GAUSSIAN = partial(ssm.StudentT, df=1e6)
WITH_MEMORY = {
    "level": (lambda v: ssm.Model(ssm.Level(v), ssm.Gaussian(0.5)), "level.var", lambda v: (1, 0, v, 0.5)),
    "noise": (lambda v: ssm.Model(ssm.Level(0.3), ssm.Gaussian(v)), "obs.var", lambda v: (1, 0, 0.3, v)),
    "ar": (lambda v: ssm.Model(ssm.AR(1, [0.7], v), ssm.Gaussian(0.5)), "ar.var", lambda v: (0.7, 0, v, 0.5)),
    "sampled level": (
        lambda v: ssm.Model(ssm.Level(v), NEARLY_GAUSSIAN(var=0.5)),
        "level.var",
        lambda v: (1, 0, v, 0.5),
    ),
    "sampled ar": (
        lambda v: ssm.Model(ssm.AR(1, [0.7], v), NEARLY_GAUSSIAN(var=0.5)),
        "ar.var",
        lambda v: (0.7, 0, v, 0.5),
    ),
}


@cache
def exact(case, n=None):
    if case in WITH_MEMORY:
        regime, name, moves = WITH_MEMORY[case]
        y, prior, axis = np.array([2.2, 1.9, 2.1, -1.5, np.nan, 2.5, -0.8, -0.6]), VARIANCE, np.geomspace(0.1, 60, 30)
        likelihood = partial(enumerated, moves)
    else:
        regime, name, density = MEMORYLESS[case]
        truth = ssm.Switching([regime([v] if "coef" in name else v) for v in (0.0, 1.8)], [[0.9, 0.1], ROWS[1]])
        y, prior, axis = truth.simulate(n, seed=3).y.astype(float), MEAN, np.linspace(-1.5, 3.5, 101)
        y[[5, 20, 21, 22]], likelihood = np.nan, partial(hamilton, density)
    return on_grid(ssm.Switching([regime(prior)] * 2, ROWS, order_by=name), y, name, prior, axis, likelihood)


def taken(f, y):
    """The first missing value is given as NaN, and the others are left out as a gap."""
    kept = np.flatnonzero(~np.isnan(y) | (np.isnan(y).cumsum() == 1))
    f.run(y[kept], time=kept)
    return f


def check(f, truth, within, evidence=None, names=None):
    """`within` is in posterior standard deviations."""
    found = [f.params[name] for name in names or truth.names]
    mean, sd = (np.array([np.ravel(getattr(p, what))[0] for p in found]) for what in ("mean", "sd"))
    assert (abs(mean - truth.mean) < within * truth.sd).all()
    assert (abs(sd / truth.sd - 1) < 1.5 * within).all()
    assert abs(f.loglik - truth.evidence) < (evidence or 2 * within)
    assert abs(f.regime_probs[1] - truth.second) < within / 4


@pytest.mark.parametrize(
    ("case", "kind"),
    [
        ("level", PL),
        *(pytest.param(case, kind, marks=slow) for case in WITH_MEMORY for kind in (SMC2, LIU_WEST, STORVIK)),
    ],
)
def test_the_posterior_is_that_of_an_enumeration(case, kind):
    truth = exact(case)
    f = kind(truth.model, n_particles=5_000 if kind is SMC2 else 20_000, ess_threshold=0.95, seed=1)  # so it moves
    check(taken(f, truth.y), truth, 0.1)


@slow
@pytest.mark.parametrize(
    ("case", "kind"),
    [
        *((case, PL) for case in MEMORYLESS),
        *((case, kind) for case in ("counts", "states") for kind in (SMC2, LIU_WEST)),
    ],
)
def test_the_posterior_is_that_of_a_grid_after_several_blocks(case, kind):
    truth = exact(case, 300)
    f = kind(truth.model, seed=1)
    if kind is LIU_WEST:  # its jitter is a bias, most of all in the evidence
        check(taken(f, truth.y), truth, 0.35, evidence=1)
    else:
        check(taken(f, truth.y), truth, 0.35 if case == "counted states" else 0.2)


@slow
@pytest.mark.parametrize(("case", "kind"), [("counts", LIU_WEST), ("states", PL), ("counted states", STORVIK)])
def test_renewals_keep_the_posterior_and_the_evidence(case, kind):
    truth = exact(case, 100)
    check(taken(kind(truth.model, n_particles=1_000, refit="auto", seed=1), truth.y), truth, 0.3)


@slow
@pytest.mark.parametrize(("case", "kind"), [("counts", PL), ("sampled ar", STORVIK)])
def test_a_refitted_learner_goes_on_to_the_posterior(case, kind):
    truth = exact(case, 100)
    half = len(truth.y) // 2
    f = kind(truth.model, n_particles=2_000, history="all", seed=1)
    f.run(truth.y[:half])
    f = ssm.offline.refit(f, n_draws=1_000, n_jobs=1)
    f.run(truth.y[half:])
    check(f, truth, 0.3)


@slow
@pytest.mark.parametrize("kind", [SMC2, LIU_WEST])
def test_a_parametric_model_has_the_posterior_of_the_one_that_it_builds(kind):
    truth, regime = exact("level"), WITH_MEMORY["level"][0]

    def build(low, high, moves):
        return ssm.Switching([regime(low), regime(high)], moves, order_by="level.var")

    f = kind(ssm.Parametric(build, low=VARIANCE, high=VARIANCE, moves=ROWS), n_particles=500, seed=1)
    check(taken(f, truth.y), truth, 0.3, names=["low", "high", "moves"])
    assert (f.params["low"].particles < f.params["high"].particles).all()
    np.testing.assert_allclose(f.forecast(1).mean, f.mean, atol=0.3)


@slow
@pytest.mark.parametrize("kind", [SMC2, PL])
def test_three_regimes_have_the_posterior_of_a_weighted_prior(kind):
    rng, n, y = np.random.default_rng(0), 400_000, np.array([-1.4, -0.6, 1.2, np.nan, 0.8, 3.9, 3.1, np.nan, -0.9])
    means = np.sort(MEAN.rvs((3, n), rng), axis=0)
    chain = np.array([rng.dirichlet(1 + 4 * row, n).T for row in np.eye(3)])
    weights = np.full((3, n), 1 / 3)
    for t, value in enumerate(y):
        weights = np.einsum("in,ijn->jn", weights, chain) if t else weights
        weights = weights * np.nan_to_num(np.exp(-0.5 * (value - means) ** 2) / np.sqrt(2 * np.pi), nan=1)
    points, shares = np.vstack([means, chain[0, 0]]), weights.sum(axis=0) / weights.sum()
    regimes, rows = [ssm.Model(intercept(MEAN), ssm.Gaussian(1.0))] * 3, [stats.dirichlet(1 + 4 * r) for r in np.eye(3)]
    names, mean = [*(f"regime{j}.fixed_effects.coef" for j in range(3)), CHAIN], points @ shares
    sd, second = np.sqrt(points**2 @ shares - mean**2), weights[1].sum() / weights.sum()
    truth = Exact(ssm.Switching(regimes, rows, [1 / 3] * 3), y, names, mean, sd, np.log(weights.sum() / n), second)
    check(taken(kind(truth.model, n_particles=10_000, seed=1), y), truth, 0.1)


@slow
@pytest.mark.parametrize("seed", [2, 3])
def test_the_flu_epidemics_are_found_from_priors_alone(seed):
    """They are those of Shumway and Stoffer's model, which was fitted to the whole series."""
    variance, deaths = stats.invgamma(1, scale=0.001), ssm.datasets.flu().y
    wave = ssm.AR(2, coef=stats.norm(0, 1), var=variance, mean=stats.norm(0, 1))
    excess = intercept(stats.truncnorm(0, np.inf))
    regimes = [ssm.Model(wave, ssm.Gaussian(0.0)), ssm.Model(wave + excess, ssm.Gaussian(variance))]
    learner = PL(ssm.Switching(regimes, stats.dirichlet([1, 1])), n_particles=1_000, seed=seed)
    fitted = ssm.SwitchingFilter(flu_model(1.406, -0.622, 0.21, 0.0231, 0.112))

    def onsets(f):
        is_epidemic = f.run(deaths).details["regime_probs"][:, 1] > 0.5
        return np.flatnonzero(np.diff(is_epidemic, prepend=False) & is_epidemic)

    found, expected = onsets(learner), onsets(fitted)
    assert len(found) == len(expected) == 8 and abs(found - expected).max() <= 1


def two_means(prior=MEAN, count=2):
    sticky = [stats.dirichlet(1 + 20 * row) for row in np.eye(count)]
    return ssm.Switching([ssm.Model(intercept(prior), ssm.Gaussian(1.0))] * count, sticky)


@pytest.mark.parametrize("kind", [SMC2, LIU_WEST, PL])
def test_every_particle_keeps_its_regimes_in_order(kind):
    f = kind(two_means(), n_particles=200, ess_threshold=1, seed=1)
    out = f.run(np.random.default_rng(1).normal(size=20))  # one regime, so the order is all that parts the two
    low, high = (f.params[f"regime{j}.fixed_effects.coef"].particles for j in (0, 1))
    assert (low < high).all()
    np.testing.assert_array_equal(out.details["regime_probs"][-1], f.regime_probs)


def test_many_regimes_start_from_the_order_statistics_of_their_prior():
    f = LIU_WEST(two_means(stats.uniform(0, 1), 9), seed=1)
    means = [f.params[f"regime{j}.fixed_effects.coef"].mean.item() for j in range(9)]
    np.testing.assert_allclose(means, np.arange(1, 10) / 10, atol=0.01)


def test_unlike_priors_are_cut_to_the_order():
    regimes = [ssm.Model(intercept(stats.uniform(0, top)), ssm.Gaussian(1.0)) for top in (2, 1)]
    f = LIU_WEST(ssm.Switching(regimes, ROWS, order_by="fixed_effects.coef"), seed=1)
    means = [f.params[f"regime{j}.fixed_effects.coef"].mean.item() for j in (0, 1)]
    np.testing.assert_allclose(means, [1 / 3, 2 / 3], atol=0.015)


def test_what_cannot_be_learnt_is_refused_with_its_cause():
    with pytest.raises(ssm.ModelError, match="order_by"):
        SMC2(ssm.Switching([ssm.Model(ssm.Level(VARIANCE), ssm.Gaussian(VARIANCE))] * 2, stats.dirichlet([1, 1])))
    with pytest.raises(ssm.ModelError, match=r"regime0\.fixed_effects\.coef.* not conjugate"):
        PL(two_means(stats.laplace()))
    assert not hasattr(LIU_WEST(ssm.Model(ssm.Level(VARIANCE), ssm.Gaussian(1.0)), n_particles=2), "regime_probs")


def test_forecasts_of_the_regimes_follow_each_particles_chain():
    f = SMC2(two_means(), n_particles=4_000, seed=1)
    f.run([-1.2, -0.8, -1.1, 3.9, 4.2, 4.4])
    chains = np.moveaxis(f.params[CHAIN].particles, -1, 0)
    expected = [f.weights @ np.linalg.matrix_power(chains, h)[:, 1] for h in (1, 2, 3, 4, 5)]
    np.testing.assert_allclose(f.forecast(5).regime_probs, expected, atol=0.03)


@pytest.mark.parametrize(("kind", "first"), [(LIU_WEST, 0), pytest.param(PL, 1, marks=slow)])
def test_a_monitor_reports_the_switches_and_not_the_doubt_about_labels(kind, first):
    """The first regime lies at the middle of the prior, so until the second appears it could have either label."""
    y = np.random.default_rng(1).normal(size=240) + np.repeat([0, 5 - 10 * first, 0], 80)
    monitor = ssm.Monitor(kind(two_means(stats.norm(0, 5)), n_particles=500, seed=1), false_alarm_every=1_000)
    events = [event for value in y for event in monitor.update(value).events if event.status != "closed"]
    assert [event.step // 4 for event in events if event.kind == "regime"] == [20, 40]


@slow
def test_a_long_season_keeps_the_likelihood_of_known_regimes():
    season = ssm.Level(0.1) + ssm.Seasonal(365.25, var=0.0, form="trig", harmonics=2)
    model = ssm.Model(season, ssm.Gaussian(1.0))
    y, same = model.simulate(25, seed=1).y, ssm.Switching([model] * 2, [[0.9, 0.1], [0.2, 0.8]])
    f, exact = LIU_WEST(same, n_particles=10, seed=1), ssm.KalmanFilter(model)
    np.testing.assert_allclose(f.run(y).logp, exact.run(y).logp, atol=1e-6)


@pytest.mark.parametrize("distinct", [True, False])
def test_thinning_keeps_each_branchs_weight_on_average(distinct):
    n, size, chain = 20_000, 3, np.array([[0.9, 0.1], [0.0, 1.0]])
    shares, regimes, logp = np.array([0.7, 0.2, 0.1]), np.array([0, 1, 0]), np.array([0.0, 1, -1, 0.5, -2, np.nan])
    weights = np.nan_to_num((shares * chain[regimes].T).ravel() * np.exp(logp))
    new, total = (np.empty((size, n)), np.empty((size, n)), np.empty((size, n), np.int32)), np.empty(n)
    each = [np.repeat(a[:, None] * 1.0, n, axis=1) for a in (shares, regimes, logp)]
    branch_and_thin(chain[..., None].copy(), tuple(each[:2]), each[2], distinct, 1, new, total)
    branches = new[2] // n
    np.testing.assert_allclose(total, np.log(weights.sum()))
    np.testing.assert_allclose(
        np.bincount(branches.ravel(), new[0].ravel(), 6) / n, weights / weights.sum(), atol=0.004
    )
    assert (new[1] == branches // size).all() and (np.diff(branches, axis=0) > 0).all() == distinct
