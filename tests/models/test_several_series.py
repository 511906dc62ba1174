"""Copies, loadings and aggregates, against the joint Gaussian law that dense algebra gives."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import streamssm as ssm

N = 14
DAYS = pd.date_range("2024-12-18", periods=N)
INPUTS = {"x": np.sin(np.arange(N)), "z": np.cos(np.arange(N) * 2.0)}
LOADINGS = np.array([[1.0, 0.0], [0.5, 2.0], [-1.0, 0.3]])
EVENTS = {"eve": ["2024-12-24"], "day": ["2024-12-25", "2024-12-28"]}

COMPONENTS = {
    "level": lambda **kw: ssm.Level(0.7, **kw),
    "trend": lambda **kw: ssm.Trend(0.7, 0.1, **kw),
    "damped": lambda **kw: ssm.Trend(0.7, 0.1, 0.8, **kw),
    "dummy": lambda **kw: ssm.Seasonal(3, 0.7, **kw),
    "trig": lambda **kw: ssm.Seasonal(4, 0.7, "trig", **kw),
    "ar": lambda **kw: ssm.AR(2, [0.5, 0.2], 0.7, mean=3.0, **kw),
    "unit_root": lambda **kw: ssm.AR(2, [1.5, -0.5], 0.7, **kw),
    "arma": lambda **kw: ssm.ARIMA((1, 0, 1), ar=[0.5], ma=[0.4], var=0.7, **kw),
    "arima": lambda **kw: ssm.ARIMA((1, 1, 1), ar=[0.5], ma=[0.4], var=0.7, drift=0.3, **kw),
    "cycle": lambda **kw: ssm.Cycle(7, 0.9, 0.7, **kw),
    "kinematic": lambda **kw: ssm.Kinematic(1, 0.7, **kw),
    "intervention": lambda **kw: ssm.Intervention(5, "slope", **kw),
    "holidays": lambda **kw: ssm.Holidays(EVENTS, **kw),
    "regression": lambda **kw: ssm.Regression(["x", "z"], 0.7, **kw),
}


def signal_law(component, n=N, before=0):
    """A scalar signal's mean, covariance and loadings on the diffuse states, from `before` steps ahead of the data."""
    model = ssm.Model(component, ssm.Gaussian(1.0))
    timeline = ssm.KalmanFilter(model).run(np.zeros(N), inputs=INPUTS, time=DAYS).series.rows.timeline
    steps = [ssm.Step(t, 1.0, {k: v[t] for k, v in INPUTS.items()}, timeline=timeline) for t in range(-before, n)]
    mean, cov = model.start(steps[0])
    m, flat = len(mean), np.isinf(cov.diagonal())
    covs, on_noise, means, rows = [np.where(np.isinf(cov), 0, cov)], np.eye(m, m * len(steps)), [], []
    for t, step in enumerate(steps):
        at = model.matrices(step)
        if t:
            mean, on_noise = at.transition @ mean + at.intercept, at.transition @ on_noise
            on_noise = on_noise + np.eye(m, m * len(steps), t * m)
            covs.append(at.state_cov)
        means.append(at.design[0] @ mean + at.offset[0])
        rows.append(at.design[0] @ on_noise)
    rows = np.array(rows)
    return np.array(means), rows @ linalg.block_diag(*covs) @ rows.T, rows[:, :m][:, flat]


def smoothed_densely(mean, cov, flat, y, noise):
    """The signal's mean and variance given y, and the log density of y, with a flat prior on the diffuse states."""
    seen, (sizes, axes), d = ~np.isnan(y), np.linalg.eigh(cov), flat.shape[1]
    effects = np.hstack([flat, axes * np.sqrt(np.maximum(sizes, 0))])  # of the diffuse states and of unit noises
    system = np.vstack([effects[seen] / np.sqrt(noise), np.eye(effects.shape[1])[d:]])
    target = np.append((y - mean)[seen] / np.sqrt(noise), np.zeros(len(y)))
    q, r = np.linalg.qr(system)
    found = np.linalg.solve(r, q.T @ target)
    squares = np.square(target - system @ found).sum()
    loglik = -0.5 * (seen.sum() * np.log(2 * np.pi * noise) + squares) - np.log(abs(r.diagonal())).sum()
    return mean + effects @ found, np.square(effects @ np.linalg.inv(r)).sum(axis=1), loglik


def check(component, mixing, law, copies, same_start=True):
    """`mixing` maps the independent copies' values, by time and then copy, to the signal, by time and then series."""
    mean, cov, flat = np.repeat(law[0], copies), np.kron(law[1], np.eye(copies)), np.kron(law[2], np.eye(copies))
    y = np.random.default_rng(0).normal(size=(N, len(mixing) // N)) * 2
    y[3], y[1, 0], y[9, -1] = np.nan, np.nan, np.nan
    signal, var, loglik = smoothed_densely(mixing @ mean, mixing @ cov @ mixing.T, mixing @ flat, y.ravel(), 0.4)
    model = ssm.Model(component, ssm.Gaussian(0.4))
    found = ssm.offline.smooth(model, y, inputs=INPUTS, time=DAYS)
    np.testing.assert_allclose(found.signal.ravel(), signal, atol=1e-7)
    np.testing.assert_allclose(found.signal_var.ravel(), var, atol=1e-7)
    f = ssm.KalmanFilter(model, freq="D")
    for t in range(N):
        f.update(y[t], {name: x[t] for name, x in INPUTS.items()}, time=DAYS[t])
    assert f.loglik == pytest.approx(found.loglik)
    assert not same_start or found.loglik == pytest.approx(loglik)


@pytest.mark.parametrize("make", COMPONENTS.values(), ids=list(COMPONENTS))
@pytest.mark.parametrize("loadings", [None, LOADINGS, np.array([[2.0]])], ids=["dim", "loadings", "one series"])
def test_copies_have_the_law_of_the_single_component(make, loadings):
    component, loadings = (make(dim=2), np.eye(2)) if loadings is None else (make(loadings=loadings), loadings)
    check(component, np.kron(np.eye(N), loadings), signal_law(make()), loadings.shape[1])


@pytest.mark.parametrize("kind", [kind for kind in COMPONENTS if kind != "regression"])
def test_an_aggregate_is_the_sum_of_a_component_that_began_earlier(kind):
    weights = np.array([[1.0, 0, 0, 0, 0], [1, 2, 3, 2, 1], [0.5, -1, 2, 0, 0]])
    mixing = sum(np.kron(np.eye(N, N + 4, 4 - lag), weights[:, [lag]] * LOADINGS) for lag in range(5))
    component = ssm.Aggregate(COMPONENTS[kind](loadings=LOADINGS), weights)
    # A flat prior at an earlier time differs by the determinant of the transition, which is 1 for unit roots alone.
    check(component, mixing, signal_law(COMPONENTS[kind](), before=4), 2, same_start=kind != "unit_root")


def test_an_aggregate_of_raw_matrices_with_both_kinds_of_state_and_an_offset():
    def linear(**kw):
        return ssm.Linear([[1, 1], [0, 0.6]], [1, 0.5], [0.3, 0.7], intercept=[0.1, 0.2], obs_intercept=2.0, **kw)

    weights = np.array([[1.0, 0, 0], [1, 2, 3]])
    mixing = sum(np.kron(np.eye(N, N + 2, 2 - lag), weights[:, [lag]] * [[1], [-2]]) for lag in range(3))
    check(ssm.Aggregate(linear(loadings=[1, -2]), [1, 2, 3], series=1), mixing, signal_law(linear(), before=2), 1)


def test_an_aggregate_lags_only_what_its_series_see_and_reuses_lags():
    parts = ssm.AR(2, loadings=[1, 1, 1], name="common") + ssm.AR(1, dim=3)
    model = ssm.Model(ssm.Aggregate(parts, [1, 1, 1], series="c"), series=["a", "b", "c"])
    assert model.state_names == (
        *("common", "common.lag1", "common.lag2"),
        *("ar[a]", "ar[b]", "ar[c]", "ar.lag1[c]", "ar.lag2[c]"),
    )


def test_with_a_stated_start_the_lags_are_plain():
    model = ssm.Model(ssm.Aggregate(ssm.Level(1.0), [1, 1]), ssm.Gaussian(1.0), initial=([5.0, 3.0], 0.0))
    assert model.state_names == ("level", "level.lag1")
    assert ssm.KalmanFilter(model).forecast(2).mean.tolist() == [8.0, 10.0]


def test_copies_with_their_own_coefficients_and_correlated_noise():
    var, coef, mean = np.array([[1.0, 0.6], [0.6, 2.0]]), np.array([[0.5, 0.2], [-0.3, 0.4]]), np.array([1.0, -2.0])
    transition = np.vstack([np.hstack([np.diag(coef[:, 0]), np.diag(coef[:, 1])]), np.eye(2, 4)])
    start = linalg.solve_discrete_lyapunov(transition, linalg.block_diag(var, np.zeros((2, 2))))
    lagged = [(np.linalg.matrix_power(transition, k) @ start)[:2, :2] for k in range(N)]
    cov = np.block([[lagged[s - t] if s >= t else lagged[t - s].T for t in range(N)] for s in range(N)])
    y = np.random.default_rng(1).normal(size=(N, 2))
    expected = stats.multivariate_normal(np.zeros(2 * N), cov + 0.4 * np.eye(2 * N)).logpdf(y.ravel())
    for component, centre in [(ssm.AR(2, coef, var, mean), mean), (ssm.ARIMA((2, 0, 0), ar=coef, var=var), 0)]:
        assert ssm.offline.loglik(ssm.Model(component, ssm.Gaussian(0.4)), y + centre).value == pytest.approx(expected)


@pytest.mark.parametrize(
    "both, each",
    [
        (ssm.Cycle([5, 9], [0.8, 1.0], [1.0, 2.0]), [ssm.Cycle(5, 0.8, 1.0), ssm.Cycle(9, 1.0, 2.0)]),
        (ssm.AR(1, [1.0, 0.3], [1.0, 2.0]), [ssm.AR(1, [1.0], 1.0), ssm.AR(1, [0.3], 2.0)]),
        (
            ssm.ARIMA((0, 1, 1), ma=[0.5, -0.3], var=[1.0, 2.0], drift=[1.0, 0.0]),
            [ssm.ARIMA((0, 1, 1), ma=[0.5], var=1.0, drift=1.0), ssm.ARIMA((0, 1, 1), ma=[-0.3], var=2.0)],
        ),
        (
            ssm.Regression(["x", "z"], [1.0, 2.0, 3.0, 4.0], dim=2),
            [ssm.Regression(["x", "z"], [1.0, 3.0]), ssm.Regression(["x", "z"], [2.0, 4.0])],
        ),
        (
            ssm.Regression(["x", "z"], [1.0, 2.0], dim=2),
            [ssm.Regression(["x", "z"], 1.0), ssm.Regression(["x", "z"], 2.0)],
        ),
        (
            ssm.FixedEffects(["x"], [2.0], loadings=[1, -3]),
            [ssm.FixedEffects(["x"], [2.0]), ssm.FixedEffects(["x"], [-6.0])],
        ),
    ],
)
def test_independent_copies_add_their_likelihoods(both, each):
    y = np.random.default_rng(2).normal(size=(N, 2))

    def loglik(component, y):
        return ssm.offline.loglik(ssm.Model(component, ssm.Gaussian(0.4)), y, inputs=INPUTS).value

    assert loglik(both, y) == pytest.approx(sum(map(loglik, each, y.T)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make, truth",
    [
        (lambda: ssm.AR(2, dim=2, mean=None), {"coef": [[0.5, 0.3], [-0.4, 0.2]], "var": np.eye(2), "mean": [5, -3]}),
        (lambda: ssm.ARIMA((0, 1, 1), loadings=[1, ssm.Free()]), {"ma": 0.4, "var": 1, "loadings": [1, -30]}),
        (lambda: ssm.Cycle([ssm.Free()] * 2, dim=2), {"period": [8, 20], "damping": 0.9, "var": np.eye(2)}),
        (lambda: ssm.FixedEffects(["x"], loadings=[1, ssm.Free()]), {"coef": 2, "loadings": [1, -30]}),
        (
            lambda: ssm.Aggregate(ssm.AR(1, loadings=[1, ssm.Free()]), [1, 2, 3, 2, 1], series=1),
            {"coef": 0.8, "var": 1, "loadings": [1, -3]},
        ),
    ],
)
def test_a_fit_finds_the_values_of_several_copies(make, truth):
    model, inputs = ssm.Model(part := make(), ssm.Gaussian(0.5)), {"x": np.sin(np.arange(400))}
    truth = {f"{part.name}.{key}": value for key, value in truth.items()}
    fit = ssm.offline.fit(model, model.with_params(truth).simulate(400, inputs, seed=0).y, inputs=inputs)
    for name, value in model.with_params(truth).params.items():
        assert name not in truth or np.all(abs(fit.params[name] - value) <= 4 * fit.se[name]), name


@pytest.mark.slow
def test_particles_and_checkpoints_take_aggregates_and_copies(tmp_path):
    parts = ssm.Aggregate(ssm.Level(0.5, loadings=[1, 1]), [1, 1, 1], series=1) + ssm.AR(1, [0.5, 0.2], 0.3, dim=2)
    model = ssm.Model(parts + ssm.SurveyErrors(["s", "t"], 0.5, lag=2), ssm.Gaussian(2.0))
    y = model.simulate(20, inputs := {"s": 0.5, "t": 1.0}, seed=0).y
    filters = [ssm.ParticleFilter(model, n_particles=2_000, seed=seed) for seed in range(12)]
    logliks = [f.run(y, inputs=inputs).logp.sum() for f in filters]
    assert abs(np.mean(logliks) - ssm.offline.loglik(model, y, inputs=inputs).value) < 4 * stats.sem(logliks)
    filters[0].save(tmp_path / "state")
    assert ssm.load(tmp_path / "state").update(y[-1], inputs) == filters[0].update(y[-1], inputs)


def test_loadings_by_name_are_placed_among_the_models_series():
    model = ssm.Model(
        ssm.Level(1.0, loadings=[["a", "c"], "b"])
        + ssm.AR(1, [0.5], 1.0, loadings={"c": 2.0, "a": -1.0})
        + ssm.Intervention(0, loadings=pd.Series({"b": 3.0, "a": 4.0})),
        ssm.Gaussian(1.0),
        series=["a", "b", "c"],
    )
    assert model.matrices().design.tolist() == [[1, 0, -1, 4], [0, 1, 0, 3], [1, 0, 2, 0]]
    assert model.state_names == ("level[0]", "level[b]", "ar", "intervention")


def test_model_files_and_formulas_hold_names_and_aggregates(tmp_path):
    common = ssm.AR(1, loadings={"a": 1.0, "b": None})
    model = ssm.Model(ssm.Aggregate(common + ssm.Level(dim=2), {1: [1, 2, 1]}), series=pd.Index(["a", "b"]))
    model = model.with_params(
        {"ar.coef": 0.5, "ar.var": 1.0, "ar.loadings": [1, 3.0], "level.var": np.eye(2), "obs.var": np.eye(2)}
    )
    model.save(tmp_path / "model.json")
    text = (
        "aggregate(ar(1, 0.5, 1, loadings=[1, 3]) + level(1, dim=2), [1, 2, 1], series=b) + gaussian(1), series=[a, b]"
    )
    for other in ssm.load_model(tmp_path / "model.json"), ssm.io.from_formula(text):
        assert (other.series, other.state_names) == (("a", "b"), model.state_names)
        for ours, theirs in zip(model.matrices(), other.matrices(), strict=True):
            np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: ssm.Model(ssm.Level(dim=2) + ssm.Cycle()), "dim= or loadings= on cycle"),
        (lambda: ssm.Model(ssm.Level(dim=2) + ssm.Linear(1, 1)), "with loadings= on linear"),
        (lambda: ssm.Model(ssm.Level(loadings=["a", "b"])), r"Model\(..., series="),
        (lambda: ssm.Model(ssm.Level(loadings=["a", "q"]), series=["a", "b"]), "names the series 'q'"),
        (lambda: ssm.Model(ssm.Level(), series=["a", "b"]), "2 names, but the model observes 1"),
        (lambda: ssm.Model(ssm.Level(dim=2), series=["a", "a"]), "different names"),
        (lambda: ssm.Level(loadings=["a", 1.0]), "names of series"),
        (lambda: ssm.Level(loadings={"a": [1, 2], "b": 1}), "as many entries"),
        (lambda: ssm.AR(2, [[0.1, 0.2]] * 3, dim=2), r"needs \(2, 2\)"),
        (lambda: ssm.Aggregate(ssm.Regression(["x"]), [1, 1]), "the past of x"),
        (lambda: ssm.Model(ssm.Aggregate(ssm.Level(), [1, 1], "b"), series=["a", "b"]), "reaches 1 series"),
        (lambda: ssm.SurveyErrors(["s", "t"], loadings=["a"]), "has 2 copies"),
        (lambda: ssm.Aggregate(ssm.Level(), []), "not all 0"),
        (lambda: ssm.Aggregate([1, 1], ssm.Level()), "a component first"),
        (lambda: ssm.Model(ssm.Aggregate(ssm.Level(dim=2), [1, 1], series=2)), "only 2"),
        (lambda: ssm.Model(ssm.Aggregate(ssm.Level(dim=2), [1, 1], series=[1, -1])), "twice"),
        (lambda: ssm.Model(ssm.Aggregate(ssm.Level(dim=2), np.ones((3, 2)))), "3 rows of weights"),
        (lambda: ssm.Model(ssm.Aggregate(ssm.Linear([[1, 0], [1, 0]], [1, 0]), [1, 1])), "run backwards"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ssm.ModelError, match=message):
        make()


def test_weights_that_hide_a_series_are_refused():
    with pytest.raises(ssm.ModelError, match="not all 0"):
        ssm.Aggregate(ssm.AR(1, dim=2), [0, 0], series=0)
