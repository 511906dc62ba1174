"""Four models as a user of Chopin's `particles` writes them. Arguments: a model, a .npy file of its data, a size."""

import json
import sys
import time

sys.path.pop(0)  # a file beside this one has the library's name

import numpy as np
from scipy.special import gammaln

import particles
from particles import collectors, distributions, state_space_models


class Growth(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal(scale=2.0)

    def PX(self, t, xp):
        return distributions.Normal(loc=xp / 2 + 25 * xp / (1 + xp**2) + 8 * np.cos(1.2 * t), scale=10**0.5)

    def PY(self, t, xp, x):
        return distributions.Normal(loc=x**2 / 20)


class Bearings(state_space_models.StateSpaceModel):
    """Built as the library's own `BearingsOnly`, with noise in the two velocities."""

    def PX0(self):
        return distributions.IndepProd(*(distributions.Normal(loc=mean, scale=0.1) for mean in (100, 1, 100, 0)))

    def PX(self, t, xp):
        return distributions.IndepProd(
            distributions.Dirac(loc=xp[:, 0] + xp[:, 1]),
            distributions.Normal(loc=xp[:, 1], scale=0.01),
            distributions.Dirac(loc=xp[:, 2] + xp[:, 3]),
            distributions.Normal(loc=xp[:, 3], scale=0.01),
        )

    def PY(self, t, xp, x):
        return distributions.Normal(loc=np.arctan2(x[:, 2], x[:, 0]), scale=0.01)


class Epidemic(particles.FeynmanKac):
    """With NumPy's draws directly, which is quicker than the library's distributions."""

    def __init__(self, ys):
        self.ys, self.T, self.rng = ys, len(ys), np.random.default_rng(1)

    def M0(self, N):
        return np.tile([9_950, 50, 10], (N, 1))

    def M(self, t, xp):
        new = self.rng.binomial(xp[:, 0], -np.expm1(-0.3 * xp[:, 1] / 10_000))
        return np.stack([xp[:, 0] - new, xp[:, 1] + new - self.rng.binomial(xp[:, 1], 0.15), new], axis=1)

    def logG(self, t, xp, x):
        mean = 0.5 * x[:, 2] + 0.1
        return self.ys[t] * np.log(mean) - mean - gammaln(self.ys[t] + 1)


def measure(name, ys, n):
    models = {"volatility": state_space_models.StochVol(mu=-1.0, rho=0.97, sigma=0.2)}
    models |= {"growth": Growth(), "bearings": Bearings()}
    times = []
    for _ in range(3):
        start = time.process_time()
        model = Epidemic(ys) if name == "epidemic" else state_space_models.Bootstrap(ssm=models[name], data=ys)
        means = collectors.Moments(mom_func=lambda weights, states: weights @ states)
        smc = particles.SMC(fk=model, N=n, resampling="systematic", ESSrmin=0.5, collect=[means])
        smc.run()
        times.append(time.process_time() - start)
    return {"seconds": min(times[1:]), "loglik": smc.logLt}


print(json.dumps(measure(sys.argv[1], np.load(sys.argv[2]), int(sys.argv[3]))))
