"""The switching filters' methods, which among families serve only `GaussianMixture`."""

from functools import partial
from typing import Any

from streamssm.core.errors import ModelError
from streamssm.filters.choice import kind_of
from streamssm.models.regimes import is_mixture
from streamssm.offline.smoothing.switching import passes, smoothing


def _if_mixture(name: str, function: Any, model: Any, *arguments: Any, **options: Any) -> Any:
    if not is_mixture(model):
        raise ModelError(f"{name!r} is for Switching and GaussianMixture, not {kind_of(model)}; use 'importance'")
    return function(model, *arguments, **options)


kim_loglik = partial(_if_mixture, "kim", passes.kim_loglik)
imm_loglik = partial(_if_mixture, "imm", passes.imm_loglik)
single_loglik = partial(_if_mixture, "single", passes.single_loglik)
kim_smooth = partial(_if_mixture, "kim", smoothing.kim_smooth)
