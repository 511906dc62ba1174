# The public names. Editors read them here, and so does `__init__.py`, which imports each at its first use.
from streamssm.io.errors import InputError as InputError
from streamssm.io.errors import RowError as RowError
from streamssm.io.formula import from_formula as from_formula
from streamssm.io.prometheus import PrometheusReply as PrometheusReply
from streamssm.io.prometheus import PrometheusSeries as PrometheusSeries
from streamssm.io.prometheus import parse_prometheus as parse_prometheus
from streamssm.io.reading import TableData as TableData
from streamssm.io.reading import read_table as read_table
from streamssm.io.syntax import FormulaError as FormulaError
from streamssm.io.table.settings import Settings as Settings
