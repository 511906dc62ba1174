"""The default `mcmc` on stochastic volatility, beside R's stochvol.

That needs an `Rscript` that has it, on the path or in the environment that this command makes:

    micromamba create -p ./.venv-stochvol -c conda-forge r-stochvol=3.2
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import stats

import streamssm as ssm
from bench.harness import ROOT, Row
from streamssm.offline.sampling.convergence import effective_size

# The priors that stochvol is given.
STATE = ssm.AR(1, stats.beta(20, 1.5, loc=-1, scale=2), stats.chi2(1), stats.norm(-9, 2))
MODEL = ssm.Model(STATE, ssm.Volatility())


def stochvol(y):
    """Its seconds and its draws (3, n) of the mean, the coefficient and the sd; None where it is not installed."""
    program = shutil.which("Rscript", path=ROOT / ".venv-stochvol" / "bin") or shutil.which("Rscript")
    if program is None or subprocess.run([program, "-e", "library(stochvol)"], capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder) / "returns.txt", y)
        printed = subprocess.check_output([program, ROOT / "bench" / "peers" / "stochvol.R", path], text=True)
    seconds, *draws = map(float, printed.split())
    return seconds, np.reshape(draws, (3, -1))


def rows():
    y = ssm.datasets.nyse().y
    if (peer := stochvol(y)) is None:
        print("mcmc beside stochvol was not run: bench/sampling.py says how to install it", file=sys.stderr)
        return
    ssm.offline.mcmc(MODEL, y[:100], n_draws=400, seed=0, n_jobs=1)
    start = time.process_time()
    result = ssm.offline.mcmc(MODEL, y, seed=1, n_jobs=1)
    ours = (time.process_time() - start) / min(np.min(ess) for ess in result.ess.values())
    seconds, draws = peer
    for name, theirs in zip(("ar.mean", "ar.coef", "ar.var"), (*draws[:2], draws[2] ** 2), strict=True):
        if abs(result.params[name].mean - theirs.mean()) > 0.5 * theirs.std():
            raise RuntimeError(f"stochvol gives another posterior of {name}")
    theirs = seconds / min(effective_size(own[None]) for own in draws)
    yield Row("mcmc, volatility, 2,000 returns", 1e3 * ours, "stochvol", 1e3 * theirs, "ms an effective draw", 2)
