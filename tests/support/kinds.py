"""One small model of each kind, as a function of its one unknown: a variance, or for GLARMA a coefficient."""

import numpy as np

import streamssm as ssm

KEPT = 0.7


class Logistic(ssm.Family):
    def log_density(self, y, signal, p):
        distance = abs(y[0] - signal[0]) / 0.3
        return -distance - 2 * np.log1p(np.exp(-distance)) - np.log(0.3)

    def sample(self, signal, p, rng):
        return rng.logistic(signal, 0.3)


def observed_by(family, mean=1.0):
    return lambda var: ssm.Model(ssm.AR(1, [KEPT], var, mean=mean), family)


def several(family):
    return lambda var: ssm.Model(ssm.Level(var, loadings=[1.0, 0.5]), family, initial=(0.5, 1.0))


def factors(var):
    common = ssm.Factors(1, 2, loadings=[1.0, 0.5], coef=KEPT, var=var, mean=[0.5, 0.0])
    return ssm.Model(common, ssm.Gaussian([0.5, 0.4]))


def diffuse(family):
    return lambda var: ssm.Model(ssm.Level(0.02) + ssm.AR(1, [KEPT], var), family)


def aggregated(var):
    return ssm.Model(ssm.Aggregate(ssm.AR(1, [KEPT], var, loadings=[1.0, 0.5]), [1, 1, 1], 1), ssm.Gaussian(0.5))


def correlated(var):
    return ssm.LinearGaussian([[KEPT]], [[1.0]], var, 0.3, cross_cov=[[0.05]], initial=(0.0, 1.0))


def tied(family):
    return lambda var: ssm.Parametric(lambda var: ssm.Model(ssm.AR(1, [KEPT], var, mean=1.0), family), var=var)


def nonlinear(var):
    return ssm.Nonlinear(lambda x: KEPT * x + 0.1 * np.sin(x), lambda x: x + 0.1 * np.tanh(x), var, 0.3, initial=(0, 1))


def conditional(var):
    return ssm.ConditionallyLinear(
        ssm.Model(ssm.AR(1, [KEPT], var), ssm.Gaussian(ssm.Input("noise"))),
        initial=lambda n, rng, p: rng.normal(0, 0.5, n),
        transition=lambda state, step, rng, p: rng.normal(0.8 * state, 0.3),
        given={"noise": lambda state, step, p: 0.3 * np.exp(state[0])},
    )


def custom(var):
    def normal(x, mean, var):
        return -0.5 * (np.log(2 * np.pi * var) + (x - mean) ** 2 / var)

    return ssm.Custom(
        initial=lambda n, rng, p: rng.standard_normal((1, n)),
        transition=lambda state, step, rng, p: KEPT * state + np.sqrt(p["var"]) * rng.standard_normal(state.shape),
        loglik=lambda y, state, step, p: normal(y, state[0], 0.3),
        sample_y=lambda state, step, rng, p: rng.normal(state[0], 0.3**0.5),
        log_transition=lambda new, state, step, p: normal(new[0], KEPT * state[0], p["var"]),
        params={"var": var},
    )


def switching(var):
    regimes = [ssm.Model(ssm.AR(1, [KEPT], v), ssm.Gaussian(h), initial=(0, 1)) for v, h in ((var, 0.2), (0.5, 2.0))]
    return ssm.Switching(regimes, [[0.95, 0.05], [0.2, 0.8]])


def switching_counts(var):
    families = (var, ssm.Poisson()), (0.2, ssm.NegativeBinomial(5.0))
    regimes = [ssm.Model(ssm.AR(1, [KEPT], v, mean=1.0), family, initial=(1, 0.5)) for v, family in families]
    return ssm.Switching(regimes, [[0.95, 0.05], [0.2, 0.8]])


def glarma(coef):
    return ssm.GLARMA(["intercept"], ssm.Poisson(), ma_lags=[1], coef=coef, ma=[0.2])


KINDS = {
    "gaussian": observed_by(ssm.Gaussian(0.3)),
    "gaussian_diffuse": diffuse(ssm.Gaussian(0.3)),
    "gaussian_vector": several(ssm.Gaussian([[0.5, 0.1], [0.1, 0.4]])),
    "factors": factors,
    "cross_cov": correlated,
    "aggregate_vector": aggregated,
    "student_t": observed_by(ssm.StudentT(5, 0.3)),
    "mixture": observed_by(ssm.GaussianMixture([0.8, 0.2], [0.0, 0.5], [0.2, 1.0])),
    "poisson": observed_by(ssm.Poisson()),
    "poisson_diffuse": diffuse(ssm.Poisson(10)),
    "poisson_vector": several(ssm.Poisson()),
    "negative_binomial": observed_by(ssm.NegativeBinomial(8)),
    "binomial": observed_by(ssm.Binomial(20), mean=0.0),
    "multinomial": several(ssm.Multinomial(20)),
    "gamma": observed_by(ssm.Gamma(4)),
    "volatility": observed_by(ssm.Volatility()),
    "own_family": observed_by(Logistic()),
    "parametric": tied(ssm.Gaussian(0.3)),
    "parametric_poisson": tied(ssm.Poisson()),
    "nonlinear": nonlinear,
    "custom": custom,
    "conditional": conditional,
    "switching": switching,
    "switching_counts": switching_counts,
    "glarma": glarma,
}
