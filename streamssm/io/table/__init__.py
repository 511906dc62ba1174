"""The one reader behind `read_table` and every command: a file or a pipe in, chunks of numbers, times and keys out.

`source` gives text. `delimited`, `records`, `line_protocol`, `replies`, `workbook` and `parquet` each read a format,
and `grid` makes rows of text cells of any of them. `layout` finds the header and `body` the data. `columns` and
`time_columns` say what each column is for. `numbers`, `times` and `keys` read the cells, `tally` counts what is passed
over, and `reader` joins them up.
"""

from streamssm.io.table.chunk import Chunk
from streamssm.io.table.reader import Table
from streamssm.io.table.settings import Settings

__all__ = ["Chunk", "Settings", "Table"]
