"""The server behind `streamssm serve`: Prometheus or pushed rows in, and alerts, metrics and a page out.

Its interface is the configuration file and the HTTP routes, which docs/service.md describes. The modules are internal.
"""

from importlib.util import find_spec

if _missing := [name for name in ("aiohttp", "msgspec", "prometheus_client") if find_spec(name) is None]:
    raise ImportError(
        f"the service needs the extra 'serve', as {', '.join(_missing)} cannot be imported: "
        "run pip install '.[serve]' in streamssm's folder"
    )
