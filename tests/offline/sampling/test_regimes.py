"""The samplers of Switching models, against sums over every sequence of regimes and against grids."""

import itertools

import numpy as np
import pytest
from scipy import stats

import streamssm as ssm
from streamssm import offline
from streamssm.filters.series import whole_series
from streamssm.models.systems.base import bind
from streamssm.offline.sampling.chain import Settings
from streamssm.offline.sampling.convergence import effective_size
from streamssm.offline.sampling.switching.pmmh import RegimeParticles
from tests.support.regimes import CHAIN, exact, family_regimes, on_a_grid, two_regimes

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error::streamssm.core.errors.ConvergenceWarning")
STICKY = [stats.dirichlet([4, 1]), stats.dirichlet([1, 4])]
PINNED = stats.dirichlet([75e6, 25e6])  # an unknown that is as good as known
N_PRIOR = 10_000
Y = np.array([0.3, np.nan, 2.9, 0.5, 4.0, 5.2, 1.0])


def chains(rng):
    """Draws of the two chances of leaving under STICKY, and a function that gives a sequence's probability."""
    leave = rng.beta(1, 4, (2, N_PRIOR))

    def probability(path):
        moves = (leave[i] if i != j else 1 - leave[i] for i, j in itertools.pairwise(path))
        return leave[1 - path[0]] / leave.sum(axis=0) * np.prod(list(moves), axis=0)

    return leave, probability


def enumerated(n, weight):
    """The weight of each draw from the prior, and the regimes' probabilities, from `weight(sequence)`."""
    total, probs = np.zeros(N_PRIOR), np.zeros((n, 2))
    for path in itertools.product(range(2), repeat=n):
        total += (own := weight(path))
        probs[np.arange(n), path] += own.sum()
    return total / total.sum(), probs / total.sum()


def assert_posterior(result, draws, weights):
    """The means agree within four standard errors of both."""
    for name, values in draws.items():
        chain, mean = result.entries[name], weights @ values
        var = weights @ (values - mean) ** 2
        error = np.sqrt(var / effective_size(chain) + np.square(weights * (values - mean)).sum())
        assert abs(chain.mean() - mean) < 4 * error, name
        assert chain.std() == pytest.approx(np.sqrt(var), rel=0.25), name


def rate(prior):
    return ssm.Model(ssm.FixedEffects(["intercept"], [prior]), ssm.Poisson())


@pytest.mark.parametrize("method", ["auto", pytest.param("pmmh", marks=slow)])
def test_a_hidden_markov_model_of_counts(method):
    y, rng, prior = np.array([0, 1, 6, np.nan, 4, 1, 0]), np.random.default_rng(0), stats.norm(0.5, 1)
    (leave, probability), logs = chains(rng), np.sort(prior.rvs((2, N_PRIOR), rng), axis=0)
    densities = np.nan_to_num(stats.poisson.pmf(y[:, None, None], np.exp(logs)), nan=1)
    weights, probs = enumerated(7, lambda path: probability(path) * densities[np.arange(7), path].prod(axis=0))
    seen = np.flatnonzero(~np.isnan(y))
    model = ssm.Switching([rate(prior)] * 2, STICKY)
    result = offline.mcmc(model, y[seen], time=seen, method=method, n_draws=1_000, n_chains=1, warmup=150, seed=1)
    assert result.method == method.replace("auto", "gibbs")
    names = [f"regime{j}.fixed_effects.coef" for j in (0, 1)]
    assert (result.draws[names[0]] < result.draws[names[1]]).all()
    assert_posterior(result, {names[0]: logs[0], names[1]: logs[1], "switching.transition[1, 0]": leave[1]}, weights)
    np.testing.assert_allclose(result.regime_probs, probs[seen], atol=0.06)


@slow
def test_a_hidden_markov_model_of_volatility():
    y, rng, prior = np.array([0.3, 0.0, -4.1, 2.8, -0.2, 0.5]), np.random.default_rng(0), stats.norm(0, 1.5)
    (leave, probability), logs = chains(rng), np.sort(prior.rvs((2, N_PRIOR), rng), axis=0)
    densities = stats.norm.pdf(y[:, None, None], 0, np.exp(logs / 2))
    weights, probs = enumerated(6, lambda path: probability(path) * densities[np.arange(6), path].prod(axis=0))
    model = ssm.Switching([ssm.Model(ssm.FixedEffects(["intercept"], prior), ssm.Volatility())] * 2, STICKY)
    result = offline.mcmc(model, y, n_draws=2_000, n_chains=1, warmup=150, seed=1)
    draws = {f"regime{j}.fixed_effects.coef": logs[j] for j in (0, 1)}
    assert_posterior(result, draws | {"switching.transition[1, 0]": leave[1]}, weights)
    np.testing.assert_allclose(result.regime_probs, probs, atol=0.06)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.filterwarnings("ignore::streamssm.core.errors.ConvergenceWarning")
def test_without_observations_the_posterior_is_the_prior():
    prior = stats.norm(0, 1)
    model = ssm.Switching([ssm.Model(ssm.AR(1, [0.0], 1.0, mean=prior), ssm.Gaussian(1.0))] * 2, STICKY)
    chain = offline.mcmc(model, [np.nan] * 2, n_draws=300, n_chains=1, warmup=20, seed=1).draws["regime1.ar.mean"]
    larger_of_two = 1 / np.sqrt(np.pi)
    assert abs(chain.mean() - larger_of_two) < 4 * chain.std() / np.sqrt(effective_size(chain))


@slow
def test_a_diffuse_level_with_conjugate_and_other_priors():
    y, rng = np.array([0.1, -0.2, 2.5, np.nan, -1.0, 0.9, 1.0]), np.random.default_rng(0)
    moving, noise = stats.invgamma(5, scale=1), stats.lognorm(1, scale=0.5)
    (leave, probability), q, h = chains(rng), moving.rvs((2, N_PRIOR), rng), np.sort(noise.rvs((2, N_PRIOR), rng), 0)

    def weight(path):
        mean, var, total = y[0], h[path[0]], probability(path)
        for value, j in zip(y[1:], path[1:], strict=True):
            var = var + q[j]
            if not np.isnan(value):
                total = total * np.exp(-0.5 * (value - mean) ** 2 / (var + h[j])) / np.sqrt(var + h[j])
                mean, var = mean + var / (var + h[j]) * (value - mean), var * h[j] / (var + h[j])
        return total

    weights, probs = enumerated(7, weight)
    model = ssm.Switching([ssm.Model(ssm.Level(moving), ssm.Gaussian(noise))] * 2, STICKY, order_by="obs.var")
    result = offline.mcmc(model, y + 1e9, n_draws=1_500, n_chains=1, warmup=200, seed=1)
    draws = {"regime0.level.var": q[0], "regime0.obs.var": h[0], "regime1.obs.var": h[1]}
    assert_posterior(result, draws | {"switching.transition[0, 0]": 1 - leave[0]}, weights)
    np.testing.assert_allclose(result.regime_probs, probs, atol=0.07)


@slow
@pytest.mark.parametrize("diffuse", [False, True])
@pytest.mark.filterwarnings("ignore::streamssm.core.errors.ConvergenceWarning")
def test_regimes_and_two_states(diffuse):
    model, regimes = two_regimes(diffuse)
    _, probs, mean, var = exact(regimes, Y, diffuse)
    model = ssm.Switching(model.models, CHAIN, PINNED)
    result = offline.mcmc(model, Y, n_draws=1_500, n_chains=1, warmup=100, states=True, seed=1)
    np.testing.assert_allclose(result.regime_probs, probs, atol=0.06)
    assert abs((result.states[0].mean(axis=0) - mean) / np.sqrt(var)).max() < 0.15
    np.testing.assert_allclose(result.states[0].var(axis=0), var, rtol=0.25)


@slow
@pytest.mark.parametrize("diffuse", [False, True])
def test_the_particle_filter_of_pmmh_gives_the_likelihood_and_paths(diffuse):
    model, regimes = two_regimes(diffuse)
    loglik, probs, mean, var = exact(regimes, Y, diffuse)
    system = bind(ssm.Switching(model.models, CHAIN, ssm.Free([0.75, 0.25], prior=PINNED)))
    chain = RegimeParticles(system, whole_series(system, Y), np.random.default_rng(1), Settings(0, 1_000, True))
    logs, paths, _ = map(np.array, zip(*(chain._filtered(system.values()) for _ in range(400)), strict=True))
    ratios = np.exp(logs - loglik)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 20
    states, weights = paths[:, 1:, :2], ratios / ratios.sum()
    for found, expected in [(paths[:, 1:, 2], probs[:, 1]), (states, mean), ((states - mean) ** 2, var)]:
        average = np.tensordot(weights, found, 1)
        error = np.sqrt(np.tensordot(weights**2, (found - expected) ** 2, 1))
        assert (abs(average - expected) < 4 * error + 0.01).all()


@slow
@pytest.mark.filterwarnings("ignore::streamssm.core.errors.ConvergenceWarning")
def test_several_series_with_correlated_noise_and_repeated_times():
    """Few enough sequences for the particle smoother to hold them all."""
    noises = [[1.0, 0.8], [0.8, 1.0]], [[2.0, -0.9], [-0.9, 0.6]]
    models = [
        ssm.Model(ssm.Level(np.eye(2) * v, dim=2), ssm.Gaussian(h)) for v, h in zip((0.1, 1), noises, strict=True)
    ]
    y, time = np.array([[0, 0.4], [1, 1.2], [np.nan, 0], [2, -0.5], [0.5, 1], [1, 1]]), [0, 1, 1, 2, 4, 5]
    expected = offline.smooth(ssm.Switching(models, CHAIN), y, time=time, method="particle").regime_probs
    result = offline.mcmc(ssm.Switching(models, CHAIN, PINNED), y, time=time, n_chains=1, warmup=50, seed=1)
    np.testing.assert_allclose(result.regime_probs, expected, atol=0.05)


@slow
@pytest.mark.parametrize("names", [("poisson", "negative binomial")])
def test_counts_with_a_state_against_a_grid(names):
    (model, regimes), prior, means = family_regimes(*names), stats.norm(1, 0.7), np.linspace(-1.5, 3.5, 26)
    y, grid = model.simulate(50, seed=2).y, np.linspace(-5, 7, 81)
    each = [on_a_grid([regimes[0], (0.6, mean, *regimes[1][2:])], y, grid) for mean in means]
    weights = np.exp([own[0] - each[12][0] for own in each]) * prior.pdf(means)
    weights /= weights.sum()
    result = offline.mcmc(
        model.with_params({"regime1.ar.mean": prior}), y, n_draws=1_200, n_chains=1, warmup=200, n_particles=300, seed=1
    )
    chain, mean = result.draws["regime1.ar.mean"], weights @ means
    sd = np.sqrt(weights @ (means - mean) ** 2)
    assert result.method == "pmmh" and abs(chain.mean() - mean) < 4 * sd / np.sqrt(effective_size(chain))
    assert chain.std() == pytest.approx(sd, rel=0.2)
    np.testing.assert_allclose(
        result.regime_probs,
        np.tensordot(weights, [o[2].sum(axis=2) for o in each], 1),
        atol=4 * 0.5 / np.sqrt(effective_size(chain)),
    )


@slow
def test_tied_parameters_give_the_posterior_of_their_grid():
    def build(var, leave):
        regimes = [ssm.Model(ssm.AR(1, [0.5], 0.2), ssm.Gaussian(scale * var)) for scale in (1, 9)]
        return ssm.Switching(regimes, [[1 - leave, leave], [leave, 1 - leave]])

    y, grid, prior = np.array([0.1, -0.2, 0.3, 3.5, -2.0, 2.9]), np.linspace(0.01, 0.99, 25), stats.beta(2, 3)
    logs = [float(offline.loglik(build(0.3, leave), y, likelihood="particle", seed=0)) for leave in grid]
    weights = np.exp(logs) * prior.pdf(grid)
    result = offline.mcmc(ssm.Parametric(build, var=0.3, leave=prior), y, n_draws=600, n_chains=1, warmup=100, seed=1)
    error = result.params["leave"].sd / np.sqrt(result.ess["leave"])
    assert abs(result.params["leave"].mean - weights @ grid / weights.sum()) < 4 * error


def test_refusals():
    prior = stats.invgamma(3)
    counts, alike = ssm.Model(ssm.Level(prior), ssm.Poisson()), ssm.Model(ssm.Level(prior), ssm.Gaussian(prior))
    with pytest.raises(ssm.ModelError, match="use method='pmmh'"):
        offline.mcmc(ssm.Switching([counts] * 2, CHAIN), [1, 2], method="gibbs")
    with pytest.raises(ssm.ModelError, match="order_by="):
        offline.mcmc(ssm.Switching([alike] * 2, STICKY), [1, 2])
    with pytest.raises(ssm.ModelError, match=r"switching\.transition has none"):
        offline.mcmc(ssm.Switching([alike] * 2, order_by="obs.var"), [1, 2])
