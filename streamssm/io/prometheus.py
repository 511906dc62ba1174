"""The replies of Prometheus' HTTP API to instant and range queries."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import orjson

from streamssm.core.types import Array, Tree
from streamssm.io.errors import InputError


@dataclass(frozen=True, eq=False)
class PrometheusSeries:
    """One series of a reply.

    Attributes
    ----------
    labels : dict of str
        Its labels, with the metric's name under `__name__` if the query kept it.
    time : ndarray of datetime64[us], shape (n,)
        The samples' times, in UTC.
    values : ndarray, shape (n,)
        The samples, with NaN and infinities as Prometheus gave them.
    """

    labels: dict[str, str]
    time: Array
    values: Array

    @property
    def key(self) -> str:
        """The series as Prometheus writes it, with its labels in order, such as `up{job="node"}`."""
        return series_text(sorted(self.labels.items()))


def series_text(labels: Sequence[tuple[str, str]]) -> str:
    """The series with these labels, which are sorted by name, as Prometheus writes it."""
    name = dict(labels).get("__name__", "")
    pairs = ",".join(f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in labels if key != "__name__")
    return name if name and not pairs else f"{name}{{{pairs}}}"


class PrometheusReply(NamedTuple):
    """What `parse_prometheus` returns.

    Attributes
    ----------
    series : list of PrometheusSeries
        The series that have at least one sample.
    warnings : list of str
        The reasons why the series may be incomplete.
    """

    series: list[PrometheusSeries]
    warnings: list[str]


def parse_prometheus(reply: bytes | str) -> PrometheusReply:
    """Reads a reply of `/api/v1/query_range` or `/api/v1/query`.

    Parameters
    ----------
    reply : bytes or str
        The body of the reply. Its result may be a matrix, a vector or a scalar.

    Returns
    -------
    PrometheusReply
        The series, and the server's warnings. Samples that are native histograms are left out, with a warning.

    Raises
    ------
    InputError
        If the server reports an error, or the body is not a reply to a query.

    Examples
    --------
    >>> reply = parse_prometheus('''{"status": "success", "data": {"resultType": "matrix", "result": [
    ...     {"metric": {"__name__": "up", "job": "node"}, "values": [[1700000000, "1"], [1700000060, "NaN"]]}]}}''')
    >>> reply.series[0].key, reply.series[0].values.tolist()
    ('up{job="node"}', [1.0, nan])
    """
    try:
        body = orjson.loads(reply)
        if body.get("status") == "error":
            raise InputError(f"Prometheus reports an error ({body.get('errorType')}): {body.get('error')}")
        kind, result = body["data"]["resultType"], body["data"]["result"]
        if kind not in ("matrix", "vector", "scalar"):
            raise InputError(f"the result of the query is a {kind}, and not numbers")
        items = [{"value": result}] if kind == "scalar" else result or []
        series, warnings = list(map(_series, items)), list(map(str, body.get("warnings") or ()))
        if histograms := sum(len(item.get("histograms", ())) + ("histogram" in item) for item in items):
            warnings.append(f"{histograms:,} of the samples are native histograms, and are left out")
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"this is not a reply of Prometheus to a query: {reason}") from None
    return PrometheusReply([one for one in series if len(one.values)], warnings)


def _series(item: Tree) -> PrometheusSeries:
    samples = [item["value"]] if "value" in item else item.get("values", ())
    seconds = np.array([float(time) for time, _ in samples])
    if not (np.abs(seconds) < 2.5e11).all():
        raise ValueError("a time is not in seconds since 1970")
    time = np.round(seconds * 1e3).astype(np.int64).astype("M8[ms]").astype("M8[us]")
    labels = {name: str(value) for name, value in item.get("metric", {}).items()}
    return PrometheusSeries(labels, time, np.array([float(value) for _, value in samples]))
