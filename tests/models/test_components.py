"""Each component against what it is defined to be."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal, stats

import streamssm as ssm
from streamssm.offline import loglik

RNG = np.random.default_rng(0)
EXACT = ssm.Gaussian(0)


def arma_loglik(x, ar, ma, var):
    weights = signal.lfilter(ma, ar, np.eye(1, 3_000)[0])
    autocov = var * np.array([weights[k:] @ weights[: len(weights) - k] for k in range(len(x))])
    return stats.multivariate_normal(cov=linalg.toeplitz(autocov)).logpdf(x)


def test_autoregression_about_a_mean():
    y = RNG.normal(size=30)
    model = ssm.Model(ssm.AR(3, [0.5, -0.3, 0.2], 0.7, mean=2), EXACT)
    assert_allclose(loglik(model, y).value, arma_loglik(y - 2, [1, -0.5, 0.3, -0.2], [1], 0.7))


def test_a_fixed_unit_root_starts_diffuse():
    y = RNG.normal(size=30)
    walks = (
        ssm.AR(1, [1.0], 0.5),
        ssm.Level(0.5),
        ssm.ARIMA((0, 1, 0), var=0.5),
        ssm.Kinematic(0, 0.5),
        ssm.Linear(1, 1, 0.5),
    )
    assert_allclose(np.ptp([loglik(ssm.Model(walk, ssm.Gaussian(1)), y).value for walk in walks]), 0, atol=1e-10)


def test_seasonal_arima_is_an_arma_of_the_differences():
    y = RNG.normal(size=60).cumsum()
    state = ssm.ARIMA((1, 1, 2), (1, 1, 1, 4), [0.5], [0.4, -0.2], [-0.3], [0.6], var=1.3)
    logp = ssm.KalmanFilter(ssm.Model(state, EXACT)).run(y).logp
    ar, ma = np.convolve([1, -0.5], [1, 0, 0, 0, 0.3]), np.convolve([1, 0.4, -0.2], [1, 0, 0, 0, 0.6])
    assert_allclose(logp[5:].sum(), arma_loglik(np.diff(y[4:] - y[:-4]), ar, ma, 1.3))


def test_a_cycle_has_a_damped_cosine_autocovariance_at_any_times():
    time, y = np.sort(RNG.uniform(0, 30, 15)), RNG.normal(size=15)
    lag = abs(time - time[:, None])
    cov = 0.5 / (1 - 0.9**2) * 0.9**lag * np.cos(2 * np.pi * lag / 7.3) + np.eye(15)
    found = loglik(ssm.Model(ssm.Cycle(7.3, 0.9, 0.5), ssm.Gaussian(1)), y, time=time).value
    assert_allclose(found, stats.multivariate_normal(cov=cov).logpdf(y))


@pytest.mark.parametrize(
    "state",
    [
        ssm.Level([[1, 0.5], [0.5, 1]]),
        ssm.Kinematic(2, 0.3, dim=2),
        ssm.Regression(["intercept"], 0.2),
        ssm.Cycle(5, 1, 0.3),
        ssm.Seasonal(7.5, [0.1, 0.2], "trig", [1, 3]),
    ],
    ids=repr,
)
def test_fractions_of_a_step_add_up(state):
    model = ssm.Model(state, ssm.Gaussian(1), initial=(RNG.normal(size=len(state.state_names)), 1))
    whole, pieces = ssm.KalmanFilter(model), ssm.KalmanFilter(model)
    whole.run([None] * 3)
    pieces.run([None] * 4, time=[0, 0.3, 1.55, 2])
    assert_allclose(pieces.mean, whole.mean, atol=1e-12)
    assert_allclose(pieces.cov, whole.cov, atol=1e-12)


def test_kinematic_matrices_are_the_textbook_ones():
    f = ssm.KalmanFilter(ssm.Model(ssm.Kinematic(1, 3.0), ssm.Gaussian(1), initial=([1, 2], 0)))
    f.run([None, None], time=[0, 2])
    assert_allclose([*f.mean, *f.cov.ravel()], [5, 2, 8, 6, 6, 6])


@pytest.mark.parametrize(
    "state", [ssm.Trend(1, 1), ssm.Seasonal(4, 1), ssm.Seasonal(4, 1, "trig"), ssm.AR(1, [0.5], 1)], ids=repr
)
def test_other_components_refuse_fractions_unless_snapped(state):
    model = ssm.Model(state, ssm.Gaussian(1))
    with pytest.raises(ssm.DataError, match=rf"index 1.*{state.name}.*snap=True"):
        ssm.KalmanFilter(model).run([1, 2], time=[0, 1.2])
    assert loglik(model, [1, 2, 3], time=[0, 1.2, 1.9], snap=True) == loglik(model, [1, 2, 3])


@pytest.mark.parametrize("form", ["dummy", "trig"])
@pytest.mark.parametrize("period", [2, 5, 12])
def test_a_fixed_season_is_learnt_in_one_period_and_repeats(form, period):
    pattern = RNG.normal(size=period)
    f = ssm.KalmanFilter(ssm.Model(ssm.Level(0) + ssm.Seasonal(period, 0, form), ssm.Gaussian(1)))
    f.run(pattern)
    assert not f.diffuse
    assert_allclose(f.forecast(2 * period).mean, np.tile(pattern, 2), atol=1e-10)
    assert_allclose(f.mean[0], pattern.mean())


def test_the_shorter_trig_seasonal_keeps_a_shared_frequency():
    model = ssm.Model(ssm.Seasonal(168, 1, "trig", 8) + ssm.Seasonal(24, 1, "trig", 2))
    assert [part.harmonics for part in model.components] == [(1, 2, 3, 4, 5, 6, 8), (1, 2)]
    assert ssm.Model(ssm.Seasonal(7) + ssm.Seasonal(12)).state_dim == 17
    with pytest.raises(ssm.ModelError, match="seasonal_4 and seasonal_12 share a frequency"):
        ssm.Model(ssm.Seasonal(12) + ssm.Seasonal(4))


def test_a_damped_slope_starts_stationary():
    f = ssm.KalmanFilter(ssm.Model(ssm.Trend(1, 0.19, damping=0.9), ssm.Gaussian(1)))
    assert_allclose(f.cov, [[np.inf, 0], [0, 1]])


def test_raw_matrices_start_diffuse_only_where_a_unit_root_reaches():
    transition = [[0.5, 0, 0], [1, 1, 0], [0, 1, 0.2]]
    f = ssm.KalmanFilter(ssm.LinearGaussian(transition, [0, 0, 1], 0.75, 1))
    assert_allclose(f.cov.diagonal(), [1, np.inf, np.inf])


@pytest.mark.parametrize(
    ("kind", "effect"), [("step", [0, 0, 1, 1, 1]), ("slope", [0, 0, 1, 2, 3]), ("pulse", [0, 0, 1, 0, 0])]
)
def test_interventions(kind, effect):
    model = ssm.Model(ssm.Intervention(2, kind), EXACT, initial=(1, 0))
    assert model.simulate(5).y.tolist() == effect


def test_a_common_level_and_fixed_effects_on_two_series():
    state = ssm.Level(1, loadings=[1, 2]) + ssm.FixedEffects(["intercept", "x"], [[0, 1], [10, 0]])
    drawn = ssm.Model(state, EXACT).simulate(6, {"x": np.arange(6)}, seed=1)
    assert_allclose(drawn.y, drawn.states * [1, 2] + np.column_stack([np.arange(6), np.full(6, 10)]))


def test_simulated_series_have_white_innovations():
    model = ssm.Model(ssm.Trend(0.5, 0.1) + ssm.Seasonal(4, 0.3) + ssm.AR(2, [0.5, 0.2], 1), ssm.Gaussian(2))
    drawn = model.simulate(5_000, seed=3)
    out = ssm.KalmanFilter(model).run(drawn.y, interval=0.9)
    assert drawn.states.shape == (5_000, 7)
    assert abs(((out.lower < drawn.y) & (drawn.y < out.upper)).mean() - 0.9) < 4 * np.sqrt(0.09 / 5_000)


def test_a_parameter_that_the_constructor_does_not_take_is_named():
    class Walk(ssm.Component):
        def __init__(self, noise=None):
            super().__init__("walk")
            self.declare_variance("var", noise)
            self.state_names = ("walk",)

        def move(self, p, rows):
            return ssm.Move(np.ones((1, 1, 1)), p["var"].reshape(1, 1, -1))

        def measure(self, p, rows):
            return ssm.Measure(np.ones((1, 1, 1)))

    with pytest.raises(ssm.ModelError, match="Walk declares the parameter 'var', but its constructor"):
        ssm.offline.fit(ssm.Model(Walk()), ssm.datasets.nile().y).summary()
