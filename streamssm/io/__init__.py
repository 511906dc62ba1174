"""Reading tables as people save them, replies of Prometheus, and models from formulas."""

from streamssm.core.lazy import lazy_names

__getattr__, __dir__, __all__ = lazy_names(__name__)
