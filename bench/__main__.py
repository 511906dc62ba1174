"""`python -m bench [module ...]` runs the benchmarks and prints one table of ratios."""

import importlib
import os
import sys
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")


def line(row):
    verdict = "" if row.target is None else f"{row.target:.3g} {'met' if row.ratio >= row.target else 'MISSED'}"
    ours, peer = (f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}" for value in (row.ours, row.peer))
    return f"| {row.workload} | {ours} | {row.peer_name} | {peer} | {row.unit} | {row.ratio:.3g} | {verdict} |"


def main(names):
    files = sorted(Path(__file__).parent.glob("[a-z]*.py"))
    known = [file.stem for file in files if "\ndef rows(" in file.read_text("utf-8")]
    if unknown := set(names) - set(known):
        sys.exit(f"no benchmark is called {', '.join(unknown)}; there are {', '.join(known)}")
    print("| workload | ours | peer | peer's | unit | ratio | target |\n|---|---|---|---|---|---|---|")
    for name in names or known:
        for row in importlib.import_module(f"bench.{name}").rows():
            print(line(row), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
