"""A monitor around a filter."""

import numpy as np
import pytest

import streamssm as ssm

STEP = np.arange(1_000)
NOISE = np.random.default_rng(0).normal(size=1_000)


def level(var=1e-4, obs=None, **options):
    return ssm.Model(ssm.Level(var=var), obs or ssm.Gaussian(var=1.0), **options)


def alarms(reports):
    return np.flatnonzero(reports.alarm).tolist()


def test_ordinary_values_reach_the_filter_as_they_are():
    watched, alone = ssm.KalmanFilter(level(0.01)), ssm.KalmanFilter(level(0.01))
    ssm.Monitor(watched).run(NOISE)
    alone.run(NOISE)
    assert watched.loglik == pytest.approx(alone.loglik, rel=1e-12)


@pytest.mark.parametrize("at", [5, 500])
def test_a_spike_is_withheld_from_the_filter(at):
    f, y = ssm.KalmanFilter(level(0.1), history="all"), NOISE.copy()
    y[at] = 1e5
    reports = ssm.Monitor(f).run(y)
    assert abs(reports.expected[at + 1]) < 2 and reports.alarm[at] == (at == 500)
    assert np.flatnonzero(np.isnan(f.history.y)).tolist() == [at]


@pytest.mark.parametrize("options", [{}, {"lag": 3}])
@pytest.mark.parametrize("size", [3, 50, 1e5])
def test_even_a_stiff_filter_settles_on_a_new_level(size, options):
    f = ssm.KalmanFilter(level(0.0), **options)
    reports = ssm.Monitor(f).run(NOISE + size * (STEP >= 500))
    (alarm,) = alarms(reports)
    assert 500 <= alarm < 510 and reports.changepoints == [500]
    assert reports.expected[540] == pytest.approx(size, abs=0.7)
    assert (reports.events[-1].status, reports.events[-1].kind) == ("closed", "level")


def test_a_shift_that_a_quick_filter_follows_is_still_a_change():
    assert ssm.Monitor(ssm.KalmanFilter(level(1.0))).run(NOISE + 8 * (STEP >= 500)).changepoints == [500]


def test_a_filter_that_cannot_follow_does_not_keep_the_incident_open():
    model = ssm.Model(ssm.AR(1, coef=[0.3], var=0.2), ssm.Gaussian(var=1.0))
    reports = ssm.Monitor(ssm.KalmanFilter(model)).run(NOISE + 10 * (STEP >= 500))
    assert alarms(reports) == [500] and reports.events[-1].status == "closed"


def test_a_far_offset_at_a_diffuse_start_is_no_alarm():
    assert alarms(ssm.Monitor(ssm.KalmanFilter(level(1.0))).run(1e9 + NOISE[:200].cumsum())) == []


def test_inputs_explain_what_would_be_a_spike():
    promotion = (STEP % 97 == 3) * 1.0
    y = NOISE + 30 * promotion + 30 * (STEP == 800)
    model = ssm.Model(ssm.Level(var=1e-4) + ssm.Regression(["promotion"]), ssm.Gaussian(var=1.0))
    monitor = ssm.Monitor(ssm.KalmanFilter(model))
    assert alarms(monitor.run(y, {"promotion": promotion})) == [800]
    with pytest.raises(ssm.DataError, match="promotion"):
        monitor.update(1.0)
    assert monitor.steps == monitor.filter.steps == 1_000


def test_the_budget_holds_under_a_wrong_model():
    y = 5 * np.random.default_rng(1).standard_t(3, 8_000)
    assert 0.5 <= ssm.Monitor(ssm.KalmanFilter(level()), 200).run(y).alarm.sum() / 40 <= 1.5


def test_the_strangest_entry_of_a_vector_is_reported():
    eye = np.eye(2)
    model = ssm.LinearGaussian(transition=eye, design=eye, state_cov=1e-4 * eye, obs_cov=np.diag([1.0, 1e4]))
    y = np.column_stack([NOISE, 100 * NOISE[::-1]])
    y[700, 0] = 20
    reports = ssm.Monitor(ssm.KalmanFilter(model)).run(y)
    assert [event.value for event in reports.events if event.step == 700] == [20]


@pytest.mark.parametrize(
    "make",
    [
        lambda: ssm.LaplaceFilter(level(1e-4, ssm.Poisson())),
        lambda: ssm.ParticleFilter(level(1e-3, ssm.Poisson(), initial=(2.0, 1.0)), n_particles=200, seed=0),
        lambda: ssm.LaplaceFilter(level(0.01, ssm.StudentT(df=5, var=9.0))),
        lambda: ssm.DiscountFilter(ssm.Model(ssm.Level())),
        lambda: ssm.ChangepointFilter(level(0.0, ssm.Gaussian(var=9.0), initial=(9.0, 100.0)), hazard=0.001),
    ],
    ids=["laplace", "particle", "student", "discount", "changepoint"],
)
def test_any_filter_can_be_watched(make):
    y = np.random.default_rng(0).poisson(9, 400)
    y[300] = 5_000
    reports = ssm.Monitor(make()).run(y)
    assert alarms(reports) == [300] and reports.expected[301] == pytest.approx(9, abs=2)


def test_a_model_without_forecasts_is_watched_by_its_density():
    model = ssm.Custom(
        initial=lambda n, rng, p: rng.normal(size=(1, n)),
        transition=lambda state, step, rng, p: 0.5 * state + 0.3 * rng.normal(size=state.shape),
        loglik=lambda y, state, step, p: -0.5 * (y - state[0]) ** 2,
    )
    y = NOISE[:400] + 30 * (STEP[:400] == 300)
    assert 300 in alarms(ssm.Monitor(ssm.ParticleFilter(model, n_particles=100, seed=0)).run(y))


def test_each_switch_of_regime_is_one_incident():
    regimes = [ssm.Model(ssm.AR(1, coef=[0.0], var=0.5, mean=mean), ssm.Gaussian(var=0.5)) for mean in (0.0, 2.5)]
    f = ssm.SwitchingFilter(ssm.Switching(regimes, [[0.995, 0.005], [0.005, 0.995]]))
    reports = ssm.Monitor(f).run(NOISE + 2.5 * (STEP // 250 % 2))
    closed = [event for event in reports.events if event.status == "closed"]
    assert [event.kind for event in closed] == ["regime"] * 3
    np.testing.assert_allclose([event.onset for event in closed], [250, 500, 750], atol=4)
    assert len(reports.changepoints) == 3


def test_a_refitted_filter_takes_over_an_open_incident():
    model = ssm.Model(ssm.Level(var=ssm.Free(0.01)), ssm.Gaussian(var=ssm.Free(1.2)))
    monitor, y = ssm.Monitor(ssm.KalmanFilter(model, history=400)), NOISE + 20 * (STEP % 100 == 0) * (STEP >= 600)
    monitor.run(y[:605])
    refitted = ssm.offline.refit(monitor)
    assert refitted.incident == monitor.incident is not None
    assert refitted.filter.model.params["obs.var"] == pytest.approx(1, abs=0.2)
    assert alarms(refitted.run(y[605:750])) == [95] and monitor.steps == 605
    with pytest.raises(ssm.ModelError, match="time"):
        monitor.with_filter(refitted.filter)


def test_the_size_of_a_shift_does_not_grow_with_the_filters_doubt():
    y = NOISE + 15 * (STEP >= 700)
    closed = ssm.Monitor(ssm.KalmanFilter(level(0.01)), 100_000).run(y).events[-1]
    assert closed.size == pytest.approx(15, abs=0.6)


def test_an_outage_of_counts_has_its_size_and_recovers_across_a_checkpoint():
    y = np.random.default_rng(0).poisson(300, 1_000) * ((STEP < 500) | (STEP >= 530))
    monitor = ssm.Monitor(ssm.LaplaceFilter(level(obs=ssm.Poisson())), 100_000)
    monitor.run(y[:520])
    restored = ssm.Monitor.from_bytes(monitor.to_bytes())
    closed = monitor.run(y[520:]).events[-1]
    assert closed.recovered and closed.size == pytest.approx(-300, abs=15)
    assert restored.run(y[520:]).events[-1] == closed


def test_a_switch_of_regime_must_last_the_least_duration():
    regimes = [ssm.Model(ssm.AR(1, coef=[0.0], var=0.5, mean=mean), ssm.Gaussian(var=0.5)) for mean in (0.0, 2.5)]
    f = ssm.SwitchingFilter(ssm.Switching(regimes, [[0.995, 0.005], [0.005, 0.995]]))
    y = NOISE + 2.5 * (((STEP >= 300) & (STEP < 315)) | (STEP >= 700))
    assert alarms(ssm.Monitor(f, min_duration=40).run(y)) == [pytest.approx(740, abs=4)]
