"""The chains of `offline.mcmc`."""

from typing import Any

import numpy as np

from streamssm.integrations.plots import _marks as marks
from streamssm.integrations.plots._canvas import MOST_PANELS, chosen, expect, finish, name_panel, panels, title


def posterior(result: Any, names: Any = None, *, ax: Any = None) -> Any:
    """Each parameter's trace and histogram, chain by chain. `names` are as in the summary; by default the first 12."""
    expect(result, "r_hat", "posterior", "the result of offline.mcmc")
    entries = {label: draws for label, (*_, draws) in zip(result._rows, result._entries(), strict=True)}
    names = chosen(names, list(entries), list(entries)[:MOST_PANELS], "parameter")
    all_axes = panels(ax, len(names), 2, height=1.8, in_time=False)
    for name, trace, spread in zip(names, all_axes[::2], all_axes[1::2], strict=True):
        edges = np.histogram_bin_edges(entries[name], 40)
        for chain, draws in enumerate(entries[name]):
            marks.line(trace, np.arange(len(draws)), draws, color=f"C{chain}", linewidth=0.5, alpha=0.7)
            spread.hist(draws, edges, density=True, histtype="step", color=f"C{chain}")
        *_, ess, r_hat = result._rows[name]
        title(spread, f"R-hat {r_hat:.3f}, effective size {ess:,.0f}")
        spread.set_yticks([])
        name_panel(trace, name)
    all_axes[-2].set_xlabel("draw")
    return finish(all_axes, legend=False)
