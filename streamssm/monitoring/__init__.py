"""Monitors: alarms that keep to a false-alarm budget, incidents and change points.

A row passes through five stages, each with a record of its own: `forecasters` say what to expect, `detectors` measure
the errors, `calibration` and `scoring` turn them into one score, `alarms` and `incidents` follow what is strange, and
`rules` decide what an operator hears of. `engine` runs them in that order.
"""

from streamssm.monitoring.bank import MonitorBank
from streamssm.monitoring.monitor import Monitor
from streamssm.monitoring.report import Event, Report, Reports
from streamssm.monitoring.settings import MonitorSettings

__all__ = ["Event", "Monitor", "MonitorBank", "MonitorSettings", "Report", "Reports"]
