"""The chains of `offline.mcmc`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.aliases import Aliased
from streamssm.integrations.plots import marks
from streamssm.integrations.plots.canvas import (
    MOST_PANELS,
    Names,
    Where,
    chosen,
    expect,
    finish,
    name_panel,
    panels,
    title,
)
from streamssm.offline.sampling.convergence import effective_size, r_hat

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from streamssm.offline.sampling.result import MCMCResult


def posterior(result: MCMCResult, names: Names = None, *, ax: Where = None) -> Figure:
    """Each parameter's trace and histogram, chain by chain.

    Parameters
    ----------
    result : MCMCResult
        What `offline.mcmc` returned.
    names : str or list of str, optional
        The parameters to draw, as the summary names them; by default the first 12.
    ax : figure or axes, optional
        An empty figure to fill, or an axes for each panel. By default pyplot makes a figure.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import streamssm as ssm
    >>> from scipy import stats
    >>> model = ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=stats.invgamma(5, scale=4)))
    >>> len(ssm.plots.posterior(ssm.offline.mcmc(model, [1.0, 2.0, 1.5], n_draws=200, seed=1)).axes)
    2
    """
    expect(result, "r_hat", "posterior", "the result of offline.mcmc")
    entries = result.entries
    names = chosen(
        names, Aliased(list(entries), getattr(entries, "aliases", None)), list(entries)[:MOST_PANELS], "parameter"
    )
    all_axes = panels(ax, len(names), 2, height=1.8, in_time=False)
    for name, trace, spread in zip(names, all_axes[::2], all_axes[1::2], strict=True):
        edges = np.histogram_bin_edges(entries[name], 40)
        for chain, draws in enumerate(entries[name]):
            marks.line(trace, np.arange(len(draws)), draws, color=f"C{chain}", linewidth=0.5, alpha=0.7)
            spread.hist(draws, edges.tolist(), density=True, histtype="step", color=f"C{chain}")
        title(spread, f"R-hat {r_hat(entries[name]):.3f}, effective size {effective_size(entries[name]):,.0f}")
        spread.set_yticks([])
        name_panel(trace, name)
    all_axes[-2].set_xlabel("draw")
    return finish(all_axes, legend=False)
