import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamssm as ssm
from streamssm.offline import smooth
from tests.support.data import table
from tests.support.dense import random_case

LL = ssm.Model(ssm.Level(var=1), ssm.Gaussian(var=1), initial=(0, 1))


def fed(model, ys, times=None, **options):
    f = ssm.KalmanFilter(model, **options)
    for y, time in zip(ys, times or [None] * len(ys), strict=True):
        f.update(y, time=time)
    return f


@pytest.mark.parametrize("seed", range(200, 240))
def test_filter_and_forecast_equal_dense_conditioning(seed):
    model, dense, y, inputs = random_case(seed, n=16)
    y[13:] = np.nan
    p, m, f = y.shape[1], model.state_dim, ssm.KalmanFilter(model)
    for t in range(13):
        f.update(y[t], {name: values[t] for name, values in inputs.items()})
    loglik, mean, cov = dense.condition(y)
    last, forecast = slice(13 * m, 14 * m), f.forecast(3, {name: values[13:] for name, values in inputs.items()})
    assert_allclose(f.loglik, loglik, rtol=1e-8)
    assert_allclose(f.mean, mean[last], atol=1e-7)
    assert_allclose(f.cov, cov[last, last], atol=1e-7, rtol=1e-7)
    assert_allclose(forecast.mean.ravel(), mean[-3 * p :], atol=1e-7)
    assert_allclose(forecast.var.ravel(), cov.diagonal()[-3 * p :], rtol=1e-7)
    paths, joint = forecast.sample(3_000, seed=seed).reshape(-1, 3 * p), cov[-3 * p :, -3 * p :]
    sd = np.sqrt(joint.diagonal())
    assert abs((np.cov(paths.T) - joint) / sd / sd[:, None]).max() < 5 * np.sqrt(2 / len(paths))


def test_nile():
    out = ssm.KalmanFilter(ssm.Model(ssm.Level(1469.1), ssm.Gaussian(15099))).run(ssm.datasets.nile().y)
    assert_allclose(out.logp.sum(), -633.4645636, atol=1e-6, rtol=0)
    assert_allclose(out.mean[[0, 27, 49, 99], 0], [1120, 1133.126291, 849.070566, 798.370293], atol=1e-6, rtol=0)
    assert_allclose(out.var[[0, 27, 49, 99], 0], [15099, 4032.158207, 4032.157942, 4032.157942], atol=1e-6, rtol=0)


def test_a_start_one_step_before_the_data():
    model = ssm.Model(ssm.Level(1), ssm.Gaussian(1), initial=(0, 1), initial_lag=1)
    out = ssm.KalmanFilter(model).run(table("sim_local_level")["y"][1:], interval=0.95)
    assert_allclose(out.logp.sum(), -91.5228754, atol=1e-6, rtol=0)
    assert_allclose(out.forecast[[0, 1, 9]], [0, -0.703225, 1.282731], atol=1e-6)
    assert_allclose(out.upper[0], 1.959964 * 3**0.5, atol=1e-6)
    assert_allclose(out.mean[[0, 1, 9], 0], [-0.703225, -0.849534, 3.725631], atol=1e-6)
    assert_allclose(out.var[[0, 1, 9], 0], [0.666667, 0.625, 0.618034], atol=1e-6)


def test_forecasts_of_quarterly_earnings():
    state = ssm.AR(1, [1.035], 0.1397**2) + ssm.Seasonal(4, 0.2209**2)
    model = ssm.Model(state, ssm.Gaussian(0.0005**2), initial=([0.7, 0, 0, 0], 0.04), initial_lag=1)
    f = fed(model, table("jj").iloc[:, -1])
    assert_allclose(f.loglik, -44.0918845, atol=1e-6, rtol=0)
    assert_allclose(f.forecast(12).mean[[0, 3, 11]], [18.052648, 13.865486, 19.423752], atol=1e-6)
    assert_allclose(f.forecast(12).var[[0, 3, 11]] ** 0.5, [0.409752, 0.429860, 0.805580], atol=1e-6)


def test_mortality_with_correlated_noises():
    data = table("la_mortality")
    phi, var = np.array([0.31437053, 0.31777254]), 5.05662192**2
    inputs = {"tempr": data.tempr.shift(1), "part": data.part, "part4": data.part.shift(4)}
    inputs = {name: np.array(v)[4:] for name, v in (inputs | {"trend": (np.arange(1, 509) - 254.5) / 52}).items()}
    model = ssm.LinearGaussian(
        transition=[[phi[0], 1], [phi[1], 0]],
        design=[1, 0],
        state_cov=var,
        obs_cov=var,
        cross_cov=var,
        selection=phi,
        inputs=list(inputs),
        input_coef=[[-0.11929669, 0.11935144, 0.06715402, 0], [0] * 4],
        obs_input_coef=[0, 0, 0, -1.34871992],
        initial=(0, 100),
        initial_lag=1,
    )
    assert_allclose(
        ssm.KalmanFilter(model).run(data.cmort[4:] - 88.69887795, inputs).logp.sum(), -1532.9050237, rtol=1e-9
    )


@pytest.mark.parametrize(
    ("ys", "times", "mean", "var", "loglik"),
    [
        (np.array([1, 2, 3]), None, 2.384615, 0.615385, -5.231598),
        ([1, np.nan, 3], None, 2.285714, 0.714286, -3.953689),
        ([1, 2, 3], [0, 0.5, 3], 2.5625, 0.75, -5.338422),
        ([1, 2, 3], [0, 1, 1], 2, 0.375, -5.296536),
    ],
)
def test_small_cases(ys, times, mean, var, loglik):
    f = fed(LL, ys, times)
    assert_allclose([f.mean[0], f.cov[0, 0], f.loglik], [mean, var, loglik], atol=1e-6)


def test_part_of_a_vector_missing():
    f = fed(ssm.LinearGaussian(1, [1, 1], 1, [[1, 0.5], [0.5, 1]], initial=(0, 1)), [(2, None)])
    assert_allclose([f.mean[0], f.cov[0, 0], f.loglik], [1, 0.5, -2.265512], atol=1e-6)


def test_a_million_ill_conditioned_steps():
    model = ssm.Model(ssm.Kinematic(1, 1e-14), ssm.Gaussian(1e-10), initial=(0, 1e12))
    f = fed(model, [0.0, 1.0])
    assert_allclose(f.cov, [[1e-10, 1e-10], [1e-10, 2e-10 + 1e-14 / 3]], rtol=1e-6)
    y = np.arange(2.0, 1e6)
    y[::7] = np.nan  # so that the gain never settles
    assert f.run(y).var.min() > 0
    assert_array_equal(f.cov, f.cov.T)
    assert np.linalg.eigvalsh(f.cov).min() > 0
    assert_allclose(f.mean[1], 1, rtol=1e-9)


def test_no_observation_noise():
    f = ssm.KalmanFilter(ssm.Model(ssm.Level(1), ssm.Gaussian(0), initial=(0, 1)))
    out = f.run([1, 2, 3])
    assert_array_equal([out.mean[:, 0], out.var[:, 0]], [[1, 2, 3], [0, 0, 0]])
    assert_allclose(f.loglik, -1.5 * (np.log(2 * np.pi) + 1))
    assert f.update(3, time=2) == 0
    with pytest.raises(ssm.DataError, match="known exactly"):
        f.update(4, time=2)
    assert_allclose(f.update(4), -0.5 * (np.log(2 * np.pi) + 1))


def test_a_diffuse_start_ignores_the_offset_and_reports_infinite_variance():
    f = ssm.KalmanFilter(ssm.Model(ssm.Level(1), ssm.Gaussian(1)))
    assert f.diffuse and f.cov[0, 0] == f.forecast().var[0] == np.inf
    assert_allclose(f.run(1e9 + np.array([1, 2])).mean[:, 0] - 1e9, [1, 1.666667], atol=1e-6)
    g = fed(ssm.Model(ssm.Trend(1, 1), ssm.Gaussian(1)), [5.0])
    assert g.diffuse and g.cov[0, 0] == 1 and g.cov[1, 1] == np.inf
    assert [end[0] for end in g.forecast().interval()] == [-np.inf, np.inf]
    with pytest.raises(ssm.ModelError, match="diffuse"):
        g.forecast().sample(1)


@pytest.mark.parametrize("scale", [1e-60, 1e-6, 1e6, 1e60])
def test_units_do_not_matter(scale):
    def model(k):
        return ssm.Model(ssm.Trend(k * k, 0.1 * k * k) + ssm.AR(2, [0.5, 0.2], k * k), ssm.Gaussian(k * k))

    y = model(1).simulate(200, seed=1).y
    plain, scaled = fed(model(1), y), fed(model(scale), y * scale)
    assert_allclose(scaled.mean / scale, plain.mean, rtol=1e-9)
    assert_allclose(scaled.loglik + 198 * np.log(scale), plain.loglik, rtol=1e-9)


@pytest.mark.parametrize("state", [ssm.Level(0.3), ssm.Trend(1, 0.5) + ssm.Seasonal(4, 1)], ids=["level", "seasonal"])
def test_the_steady_state_changes_no_bit_between_ways_of_feeding(state):
    model = ssm.Model(state, ssm.Gaussian(1))
    y = model.simulate(1_500, seed=1).y
    y[700] = np.nan
    f, whole = ssm.KalmanFilter(model), ssm.KalmanFilter(model).run(y)
    for t, value in enumerate(y):
        f = f.copy() if t % 97 == 0 else f
        assert f.update(value) == whole.logp[t]
    never_steady = ssm.KalmanFilter(model.with_params({"obs.var": ssm.Input("h")})).run(y, {"h": 1.0})
    assert_allclose(whole.logp, never_steady.logp, rtol=1e-10)


def test_streamed_regressors_and_interventions_equal_the_batch():
    rng = np.random.default_rng(0)
    state = ssm.Regression(["a", "intercept"], 0.1) + ssm.FixedEffects(["a", "b"], [1e-3, 2])
    state += ssm.Linear(0.5, 1, 1, obs_intercept=1e9, inputs=["b"], obs_input_coef=[0.1])
    for at, kind in [(0, "pulse"), (9, "slope"), (15, "step")]:
        state += ssm.Intervention(at, kind, name=kind)
    model = ssm.Model(state, ssm.Gaussian(ssm.Input("h")))
    inputs = {"a": rng.normal(size=30), "b": 1e6 * rng.normal(size=30), "h": rng.uniform(1, 2, 30)}
    y, f = model.simulate(30, inputs, seed=1).y, ssm.KalmanFilter(model)
    logp = [f.update(y[t], {name: values[t] for name, values in inputs.items()}) for t in range(30)]
    assert_allclose(logp, ssm.KalmanFilter(model).run(y, inputs).logp, atol=1e-5)
    assert f.update(None) == 0  # a missing row needs no regressors


def test_a_long_gap_is_exact():
    f = fed(ssm.Model(ssm.Trend(2, 0), ssm.Gaussian(1), initial=([0, 1], 0)), [None, None], [0, 10**12])
    assert_allclose([*f.mean, f.cov[0, 0]], [1e12, 1, 2e12])
    g = fed(ssm.Model(ssm.AR(1, [1.5], 1), ssm.Gaussian(1)), [1.0])
    with pytest.raises(ssm.DataError, match="overflows"):
        g.update(1.0, time=10**12)
    assert g.update(1.5) == fed(g.model, [1.0]).update(1.5)


@pytest.mark.parametrize("seed", [300, 301, 302, 303])
def test_fixed_lag_and_fixed_point_equal_the_smoother(seed, tmp_path):
    model, _, y, inputs = random_case(seed, n=20)
    f = ssm.KalmanFilter(model, lag=4)
    for t in range(20):
        f.update(y[t], {name: values[t] for name, values in inputs.items()})
        if t == 1:
            f.pin()
        if t in (2, 19):
            f.save(tmp_path / "f.npz")
            f = ssm.load(tmp_path / "f.npz")
            whole = smooth(model, y[: t + 1], inputs={k: v[: t + 1] for k, v in inputs.items()}, allow_diffuse=True)
            for found, at in [(f.lagged, max(t - 4, 0)), (f.pinned, 1)]:
                proper = np.isfinite(whole.var[at])
                assert_array_equal(np.isfinite(found.cov.diagonal()), proper)
                assert_allclose(found.mean[proper], whole.mean[at, proper], atol=1e-7)
                assert_allclose(found.cov[proper][:, proper], whole.cov[at][proper][:, proper], atol=1e-7)


def test_other_models_are_sent_to_a_filter_that_runs_them():
    with pytest.raises(ssm.ModelError, match=r"Poisson.*ParticleFilter"):
        ssm.KalmanFilter(ssm.Model(ssm.Level(1), ssm.Poisson()))
    with pytest.raises(ssm.ModelError, match=r"level\.var has no value.*fit"):
        ssm.KalmanFilter(ssm.Model(ssm.Level(), ssm.Gaussian(1)))


@pytest.mark.parametrize("transition", [1.0, -0.7, 0.0])
def test_the_likelihood_of_a_settled_scalar_is_the_filters(transition):
    model = ssm.LinearGaussian(transition, 1.3, 0.5, 2.0, intercept=0.4, obs_intercept=ssm.Input("d"))
    inputs = {"d": np.cos(np.arange(2_000))}
    y, time = model.simulate(2_000, inputs, seed=1).y, np.arange(2_000) + 3 * (np.arange(2_000) > 700)
    y[[300, 1_200, 1_201, 1_999]] = np.nan
    f = ssm.KalmanFilter(model)
    for value, d, at in zip(y, inputs["d"], time, strict=True):
        f.update(value, {"d": d}, at)
    assert ssm.offline.loglik(model, y, inputs=inputs, time=time).value == pytest.approx(f.loglik, rel=1e-14)
