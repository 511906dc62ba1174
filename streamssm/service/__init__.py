"""The server behind `streamssm serve`: Prometheus or pushed rows in, and alerts, metrics and a page out.

Its interface is the configuration file and the HTTP routes, which docs/service.md describes. The modules are internal.
"""

from streamssm.core.extras import needing

with needing("serve", "the service"):
    import aiohttp, msgspec, prometheus_client  # noqa: E401, F401, I001
