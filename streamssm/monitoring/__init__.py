"""Monitors: alarms that keep to a false-alarm budget, incidents and change points."""

from streamssm.monitoring.bank import MonitorBank
from streamssm.monitoring.monitor import Monitor
from streamssm.monitoring.report import Event, Report, Reports

__all__ = ["Event", "Monitor", "MonitorBank", "Report", "Reports"]
