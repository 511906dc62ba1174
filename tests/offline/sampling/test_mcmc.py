"""`mcmc` as users meet it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import streamssm as ssm
from streamssm.offline.sampling.convergence import effective_size, r_hat
from tests.support.posterior import local_level
from tests.support.problems import LEVEL, SMALL, VARIANCE, problem

pytestmark = pytest.mark.filterwarnings("ignore::streamssm.core.errors.ConvergenceWarning")
Y = local_level(30, 0)


def short(model=LEVEL, y=Y, **options):
    return ssm.offline.mcmc(model, y, **{"n_draws": 30, "warmup": 20, "seed": 1, "n_jobs": 1} | options)


@pytest.mark.parametrize("method", ["gibbs", "pmmh", "particle_gibbs"])
def test_a_seed_fixes_each_chain(method):
    state = np.random.get_state()[1].copy()
    two, three = short(method=method), short(method=method, n_chains=3, n_jobs=None)
    assert two.method == method and three.draws["obs.var"].shape == (3, 30)
    assert_array_equal(two.draws["obs.var"], three.draws["obs.var"][:2])
    assert not np.isin(two.draws["obs.var"][0], two.draws["obs.var"][1]).any()
    assert_array_equal(short(method=method, n_draws=10, thin=3).draws["obs.var"], two.draws["obs.var"][:, 2::3])
    assert_array_equal(np.random.get_state()[1], state)


@pytest.mark.slow
def test_draws_do_not_depend_on_the_workers(capsys):
    model, y, _, _ = problem("custom")
    alone, shared = short(model, y), short(model, y, n_jobs=2, progress=True)
    assert_array_equal(alone.draws["coef"], shared.draws["coef"])
    assert "100%" in capsys.readouterr().err


def test_progress_is_shown_only_when_wanted(capsys):
    short()
    assert capsys.readouterr() == ("", "")
    short(progress=True)
    shown = capsys.readouterr()
    assert "chain 2" in shown.err and "100%" in shown.err and not shown.out


def test_what_auto_chooses():
    assert short().method == "pmmh"
    assert short(ssm.Model(ssm.Level(VARIANCE), ssm.StudentT(4, VARIANCE))).method == "gibbs"
    result = short(ssm.Model(ssm.AR(2, [0.5, 0.2], SMALL), ssm.Volatility()))
    assert result.method == "importance" and result.n_particles.shape == result.acceptance.shape == (2,)


def test_the_result():
    model = ssm.Model(ssm.AR(2, stats.norm(0, 0.5), SMALL), ssm.Gaussian(0.5))
    with pytest.warns(ssm.ConvergenceWarning):
        result = short(model, states=True)
    assert result.draws["ar.coef"].shape == (2, 30, 2) and result.states.shape == (2, 30, 30, 2)
    assert not result.converged and "not converged" in result.summary() and "ar.coef[1]" in result.summary()
    table = result.to_pandas()
    assert_allclose(table.loc["ar.var", ["mean", "ess"]], [result.model.params["ar.var"], result.ess["ar.var"]])
    pytest.importorskip("xarray")
    posterior = result.to_datatree()["posterior"]
    assert posterior["ar.var"].dims == ("chain", "draw")
    assert_array_equal(posterior["ar.coef"], result.draws["ar.coef"])


@pytest.mark.parametrize(
    ("method", "family"),
    [
        ("gibbs", ssm.Gaussian(1.0)),
        ("gibbs", ssm.StudentT(1e4, 1.0)),
        pytest.param("importance", ssm.StudentT(1e4, 1.0), marks=pytest.mark.slow),
        pytest.param("pmmh", ssm.Gaussian(1.0), marks=pytest.mark.slow),
        pytest.param("pmmh", ssm.StudentT(1e4, 1.0), marks=pytest.mark.slow),
        ("particle_gibbs", ssm.Gaussian(1.0)),
    ],
)
def test_states_have_the_smoothed_law_from_a_diffuse_start(method, family):
    sure, y, time = stats.invgamma(1e6, scale=3e5), Y[:10] + np.arange(10), [0, 1, 2, 2, 3, 6, 7, 8, 9, 10]
    y[0] = np.nan
    exact = ssm.offline.smooth(ssm.Model(ssm.Trend(0.3, 0.2), ssm.Gaussian(1.0)), y, time=time)
    options = {
        "method": method,
        "n_draws": 400 if method in ("gibbs", "importance") else 2_000,
        "n_chains": 1,
        "states": True,
    }
    states = short(ssm.Model(ssm.Trend(sure, 0.2), family), y, time=time, **options).states[0]
    assert (abs(states.mean(axis=0) - exact.mean) < 0.4 * np.sqrt(exact.var)).all()
    assert_allclose(states.std(axis=0), np.sqrt(exact.var), rtol=0.25)


def test_a_wrapped_history_is_named():
    f = ssm.KalmanFilter(LEVEL.with_params({"level.var": 1, "obs.var": 1}), history=10)
    f.run(Y)
    assert "first 20 observations" in short(y=f.history, method="gibbs").summary()


@pytest.mark.parametrize(
    "model",
    [
        ssm.Model(ssm.AR(2, [0.5, 0.2], SMALL), ssm.Volatility()),
        ssm.Model(ssm.Trend(0.0, SMALL), ssm.Gaussian(1.0)),
        ssm.Custom(lambda n, rng, p: np.zeros(n), lambda x, *_: x, lambda y, x, *_: -x[0], {"a": SMALL}),
    ],
)
def test_ancestor_sampling_without_a_density_names_what_works(model):
    with pytest.raises(ssm.ModelError, match="pmmh"):
        short(model, method="particle_gibbs")


def test_refusals():
    with pytest.raises(ssm.ModelError, match=r"level\.var has none"):
        short(ssm.Model(ssm.Level(), ssm.Gaussian(VARIANCE)))
    with pytest.raises(ssm.ModelError, match="no unknown"):
        short(ssm.Model(ssm.Level(1.0), ssm.Gaussian(1.0)))
    with pytest.raises(ssm.DataError, match="index 2"):
        short(ssm.Model(ssm.Level(SMALL), ssm.Poisson()), [1, 0, -1])
    with pytest.raises(ssm.DataError, match="initial="):
        short(ssm.Model(ssm.Level(SMALL) + ssm.Intervention(99), ssm.Gaussian(1.0)), states=True)
    for options in ({"method": "nuts"}, {"n_draws": 0}, {"n_chains": 0}, {"thin": 0.5}, {"n_particles": 1}):
        with pytest.raises(ValueError, match=next(iter(options))):
            short(**options)


def test_r_hat_and_effective_size_of_known_chains():
    noise = np.random.default_rng(0).standard_normal((4, 20_000))
    chains = noise.copy()
    for t in range(1, chains.shape[1]):
        chains[:, t] += 0.8 * chains[:, t - 1]
    assert_allclose([effective_size(noise), effective_size(chains)], [80_000, 80_000 / 9], rtol=0.08)
    assert r_hat(chains) < 1.005
    for spoilt in (noise + np.eye(4, 1), noise * (1 + 3 * np.eye(4, 1)), noise + np.linspace(0, 2, 20_000)):
        assert r_hat(spoilt) > 1.05
    assert r_hat(np.ones((2, 50))) == np.inf and effective_size(np.ones((2, 50))) == 1


def test_arviz_reads_the_draws_and_agrees():
    arviz, result = pytest.importorskip("arviz"), short(n_draws=400, method="gibbs")
    posterior = result.to_datatree()
    assert "level.var" in arviz.summary(posterior).index
    assert_allclose(arviz.rhat(posterior)["level.var"], result.r_hat["level.var"], rtol=1e-6)
    assert_allclose(arviz.ess(posterior)["level.var"], result.ess["level.var"], rtol=0.03)


def test_zoned_dates_go_to_netcdf_in_utc(tmp_path):
    xarray = pytest.importorskip("xarray")
    y = pd.Series([1.0, 2.0, 1.5], pd.date_range("2024-03-30", periods=3, freq="D", tz="Europe/Berlin"))
    model = ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=stats.invgamma(5, scale=4)))
    tree = ssm.offline.mcmc(model, y, n_draws=200, seed=1, states=True).to_datatree()
    tree["posterior"].to_dataset().to_netcdf(tmp_path / "draws.nc")
    time = xarray.load_dataset(tmp_path / "draws.nc").time
    assert pd.DatetimeIndex(time.values, tz="UTC").tz_convert(time.attrs["timezone"]).tolist() == y.index.tolist()


@pytest.mark.parametrize("method", ["pmmh", "gibbs"])
def test_inputs_may_be_missing_where_y_is(method):
    model = ssm.Model(ssm.Level(VARIANCE) + ssm.Regression(["x"]), ssm.Gaussian(1.0))
    missing, x = np.isin(np.arange(30), [0, 10, 11]), np.cos(np.arange(30.0))
    y, lacking = np.where(missing, np.nan, Y), np.where(missing, np.nan, x)
    full, found = (short(model, y, inputs={"x": own}, method=method, states=True) for own in (x, lacking))
    assert_allclose(found.states, full.states)
    filters = [ssm.LiuWestFilter(model, n_particles=2_000, seed=0) for _ in range(2)]
    for f, own in zip(filters, (x, lacking), strict=True):
        for t in range(15):
            f.update(y[t], {"x": own[t]})
    assert filters[1].loglik == pytest.approx(filters[0].loglik)
