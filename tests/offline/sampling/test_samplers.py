"""Each sampler against exact posteriors, and against the joint distribution of prior and data."""

import numpy as np
import pytest
from scipy import special, stats

import streamssm as ssm
from streamssm.core.rows import Step
from streamssm.filters.series import whole_series
from streamssm.filters.smc.binding import dynamics_of
from streamssm.models.systems.base import bind
from streamssm.offline.sampling.driver import make_plan
from tests.support.posterior import assert_close
from tests.support.problems import SMALL, cut, problem

SLOW = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error::streamssm.core.errors.ConvergenceWarning")
FULL = [("level", "gibbs"), ("volatility", "particle_gibbs"), ("volatility", "importance")]
FULL += [("level", "pmmh"), ("volatility", "pmmh")]
OTHERS = {
    "gibbs": "autoregression diffuse_level effects not_conjugate heavy_tails unknown_tails nonlinear",
    "pmmh": "autoregression diffuse_level tied custom glarma",
    "importance": "heavy_tails",
    "particle_gibbs": "autoregression diffuse_level not_conjugate custom",
}


@pytest.mark.parametrize(
    ("name", "method"),
    FULL[:3]
    + [pytest.param(*case, marks=SLOW) for case in FULL[3:]]
    + [pytest.param(name, method, marks=SLOW) for method, names in OTHERS.items() for name in names.split()],
)
def test_the_exact_posterior(name, method):
    model, y, exact, more = problem(name)
    n_draws = 4_000 if (name, method) in FULL else 1_200
    result = ssm.offline.mcmc(model, y, **more, method=method, n_draws=n_draws, warmup=300, seed=1, n_jobs=1)
    assert_close(exact, result.params, 0.25, 0.2)


@SLOW
def test_a_guided_filter_gives_the_exact_posterior():
    model, y, exact, more = problem("volatility")
    options = {"n_draws": 800, "warmup": 200, "n_particles": 64, "seed": 1, "n_jobs": 1}
    result = ssm.offline.mcmc(model, y, **more, proposal="guided", **options)
    assert result.method == "pmmh"
    assert_close(exact, result.params, 0.25, 0.2)


def autoregression(family, coef=None):
    return ssm.Model(ssm.AR(1, coef or cut(0.5, 0.4), SMALL, stats.norm(0, 1)), family)


JOINT = {
    "conjugate": (lambda: autoregression(ssm.Gaussian(SMALL)), "gibbs"),
    "scale mixture": (lambda: autoregression(ssm.StudentT(3, SMALL), stats.beta(3, 2)), "gibbs"),
    "single site": (lambda: problem("custom").model, "gibbs"),
    "exact": (lambda: autoregression(ssm.Gaussian(SMALL)), "pmmh"),
    "particle": (lambda: autoregression(ssm.Poisson()), "pmmh"),
    "importance": (lambda: autoregression(ssm.Poisson()), "importance"),
    "compiled": (lambda: autoregression(ssm.Poisson()), "particle_gibbs"),
    "functions": (lambda: problem("custom").model, "particle_gibbs"),
}


def joint_scores(name, repeats, spoil=lambda y: y):
    """Geweke (2004): if (values, path, y) are drawn from the model, they still are after some sweeps given y.

    Returns the z-scores of the changes in functions of them, and the share of values that moved.
    """
    model, method = JOINT[name][0](), JOINT[name][1]
    rng, changes, priors = np.random.default_rng(0), [], {key: bind(model).parameters[key] for key in model.free}
    for repeat in range(repeats):
        values = bind(model).known | {key: p.sample_prior(1, rng) for key, p in priors.items()}
        dynamics, steps = dynamics_of(bind(model), values), [Step(t, float(t > 0), {}) for t in range(5)]
        keys, states, y = rng.integers(2**60, size=5).tolist(), [np.zeros((1, 1))], []
        for key, step in zip(keys, steps, strict=True):
            states.append(dynamics.move(states[-1], step, key, first=not step.index))
            custom = isinstance(model, ssm.Custom)
            y.append(
                (states[-1] + rng.normal(0, 0.5) if custom else dynamics.sample_y(states[-1], step, key + 1)).item()
            )
        path, y = np.array([states[1], *states[1:]])[..., 0], np.array(y)
        size = 64 if method == "pmmh" else 3
        chain = make_plan(bind(model), whole_series(bind(model), spoil(y)), method, 1, 0, 1, size, repeat, print).chain(
            0
        )
        chain.begin(values, path)
        chain._origin = keys[0], 1, 0
        for _ in range(3):
            chain.sweep()
        changes.append(functions(priors, chain.values, chain.path(), y) - functions(priors, values, path, y))
    changes = np.array(changes)
    return changes.mean(axis=0) / changes.std(axis=0) * repeats**0.5, np.mean(changes[:, 0] != 0)


def functions(priors, values, path, y):
    scores = np.array([special.ndtri(p.prior.cdf(values[key].item())) for key, p in priors.items()])
    own = np.append(scores, np.tanh([path[1, 0], np.log(np.square(np.diff(path[1:, 0])).mean())]))
    data = np.tanh([y[0], y.mean(), np.log(y.var() + 0.1)])
    return np.concatenate([own, own**2, np.outer(own, data).ravel(), [np.log(np.square(y - path[1:, 0]).sum())]])


@SLOW
@pytest.mark.parametrize("name", JOINT)
def test_the_joint_distribution(name):
    scores, moved = joint_scores(name, 400)
    assert abs(scores).max() < 3.8
    assert moved > 0.5


@SLOW
def test_the_joint_test_sees_a_wrong_likelihood():
    assert abs(joint_scores("conjugate", 500, spoil=lambda y: 1.3 * y)[0]).max() > 4.5
