"""Turns the record of an incident into an `Event`, with its reason in words."""

from collections.abc import Callable

from streamssm.core.timeline import Timeline
from streamssm.core.types import Array
from streamssm.monitoring import incidents
from streamssm.monitoring.detectors.errors import DRIFT, OUTLIER, SHIFT, SPREAD
from streamssm.monitoring.forecasters.baseline import STEP
from streamssm.monitoring.forecasters.discovery import in_use
from streamssm.monitoring.report import Event, Key, When
from streamssm.monitoring.settings import Record
from streamssm.monitoring.values import Names

STATUSES = ("open", "opened", "updated", "closed")
KINDS = ("", "spike", "level", "slope", "variance", "regime", "absent")
_FINDINGS = {
    STEP: "The step detector saw {metric} jump {side} the one-step forecast of {baseline}.",
    OUTLIER: "The outlier detector saw {metric} far {side} the recent and the long-run level of {baseline}.",
    SHIFT: "The shift detector saw {metric} stay {side} the recent level of {baseline}.",
    DRIFT: "The drift detector saw {metric} stay {side} the long-run level of {baseline}.",
    SPREAD: "The spread detector saw the noise of {metric} {side} its usual size around {baseline}.",
}
_JOINT = "The joint detector saw {metric} break its usual relation to the other metrics, each against {baseline}."


def _reason(incident: Record, own: Array, names: Names, filtered: bool) -> str:
    if incident["kind"] == incidents.ABSENT:
        return "The absence rule saw no value for as long as absent_after allows."
    if incident["tail"] < 0:
        return "The regime detector saw the filter's odds settle on another regime."
    detector, lower = divmod(int(incident["tail"]), 2)
    j = int(incident["metric"])
    periods = " and ".join(f"{period:g}" for period in in_use(own[j]["baseline"])["period"])
    baseline = "the filter's forecast" if filtered else "the learnt baseline"
    baseline += f" with its season of {periods} steps" if periods else ""
    if len(own) == 1:
        return _FINDINGS[detector].format(metric="the value", side="below" if lower else "above", baseline=baseline)
    below = incident["size"] < (1 if detector == SPREAD else 0)
    metric = f"the metric {(names[j] if names else j)!r}"
    return (_JOINT if lower else _FINDINGS[detector]).format(
        metric=metric, side="below" if below else "above", baseline=baseline
    )


def event_of(
    incident: Record,
    own: Array,
    names: Names,
    filtered: bool,
    timeline: Timeline,
    place: Callable[[float], When],
    key: Key | None,
) -> Event:
    """`own` are the stream's metrics, and `place` turns a position into an `onset`."""
    fields = dict(zip(incident.dtype.names, incident.tolist(), strict=True))
    shares = None
    if len(own) > 1 and fields["kind"] != incidents.ABSENT:
        pairs = zip(names or range(len(own)), own["share"].tolist(), strict=True)
        shares = dict(sorted(pairs, key=lambda pair: -pair[1]))
    return Event(
        **{name: fields[name] for name in ("id", "size", "value", "expected", "lower", "upper", "score", "step")},
        status=STATUSES[fields["status"]],
        kind=KINDS[fields["kind"]],
        onset=place(fields["onset"]),
        lasting=bool(fields["lasting"]),
        onset_time=timeline.label(fields["onset"]),
        time=timeline.label(fields["position"]),
        key=key,
        recovered=bool(fields["recovered"]) if fields["status"] == incidents.CLOSED else None,
        reason=_reason(incident, own, names, filtered),
        contributions=shares,
    )
