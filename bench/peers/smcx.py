"""The bootstrap volatility filter in smcx, compiled whole. Arguments: a .npy file of returns, then cloud sizes."""

import json
import os
import sys
import time

sys.path.pop(0)  # this file has the library's name
if hasattr(os, "sched_setaffinity"):  # XLA has no dependable setting for one thread
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)
import smcx  # noqa: E402


def initial(key, n):
    return -1 + 0.2 / np.sqrt(1 - 0.97**2) * jax.random.normal(key, (n, 1))


def transition(key, state):
    return -1 + 0.97 * (state + 1) + 0.2 * jax.random.normal(key, (1,))


def log_density(y, state):
    return -0.5 * (np.log(2 * np.pi) + state[0] + y[0] ** 2 * jnp.exp(-state[0]))


def measure(ys, n):
    @jax.jit
    def run(key, ys):
        return smcx.bootstrap_filter(key, initial, transition, log_density, ys, n, store_history=False).marginal_loglik

    times = []
    for seed in range(4):
        start = time.process_time()
        loglik = float(run(jax.random.key(seed), ys))
        times.append(time.process_time() - start)
    return {"seconds": min(times[1:]), "loglik": loglik}


print(json.dumps({n: measure(np.load(sys.argv[1]), int(n)) for n in sys.argv[2:]}))
