"""The bootstrap volatility filter in Chopin's `particles`. Arguments: a .npy file of returns, then cloud sizes."""

import json
import sys
import time

sys.path.pop(0)  # this file has the library's name

import numpy as np

import particles
from particles import collectors, state_space_models


def filtered_mean(weights, states):
    return weights @ states


def measure(ys, n):
    model = state_space_models.StochVol(mu=-1.0, rho=0.97, sigma=0.2)
    times = []
    for _ in range(4):
        start = time.process_time()
        smc = particles.SMC(
            fk=state_space_models.Bootstrap(ssm=model, data=ys),
            N=n,
            resampling="systematic",
            ESSrmin=0.5,
            collect=[collectors.Moments(mom_func=filtered_mean)],
        )
        smc.run()
        times.append(time.process_time() - start)
    return {"seconds": min(times[1:]), "loglik": smc.logLt}


print(json.dumps({n: measure(np.load(sys.argv[1]), int(n)) for n in sys.argv[2:]}))
