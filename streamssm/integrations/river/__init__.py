"""streamssm's filters and monitors as River estimators."""

from streamssm.core.lazy import lazy_names

__getattr__, __dir__, __all__ = lazy_names(__name__)
