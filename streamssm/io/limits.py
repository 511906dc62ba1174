"""What the readers refuse outright. Each limit is far above real use, and docs/files.md states it."""

LINE_LENGTH = 1_000_000
CELL_LINES = 1_000
COLUMNS = 20_000
KEY_LENGTH = 1_000
SEPARATE_KEYS = 10_000  # where no bank holds the method
# Workbooks and replies of Prometheus are not streamed: the whole of one is held in memory.
UNPACKED_BYTES = 1_000_000_000
SHEET_CELLS = 100_000_000

FORMULA_LENGTH = 100_000
FORMULA_DEPTH = 20
