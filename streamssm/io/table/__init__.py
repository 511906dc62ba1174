"""The one reader behind every command: a file or a pipe in, chunks of numbers, times and keys out.

`source` gives text, and `delimited`, `records` and `binary` turn each format into rows of text cells. `layout` finds
the header and `columns` the roles; `numbers`, `dates` and `times` read the cells; `reader` joins them up.
"""

from streamssm.io.table.chunk import Chunk
from streamssm.io.table.reader import Table
from streamssm.io.table.settings import Settings

__all__ = ["Chunk", "Settings", "Table"]
