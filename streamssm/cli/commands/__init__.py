"""The commands. Each is a module here with `configure(parser)` and `run(args)`, and a line in this table.

A module is imported only when its command is asked for, and imports the compiled parts only inside `run`.
"""

COMMANDS = {
    "demo": "stream real series through the filters and the monitor",
    "filter": "filter a file or a live pipe: one CSV row an observation",
    "watch": "watch a stream for incidents: one JSON line an event",
    "fit": "estimate a model's unknown values, and check the fit",
    "smooth": "estimate the signal and the states from the whole series",
    "forecast": "forecast the steps after the end of a series",
    "segment": "split a series at its lasting changes",
    "backtest": "replay a file, and score its forecasts and alarms",
    "serve": "watch Prometheus or pushed rows, with alerts and a page",
    "compile": "compile every method now, for an image or CI",
}
