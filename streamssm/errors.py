"""Where the first release defined its errors and warnings. Programs and warning filters may still name them here."""

from streamssm.core.errors import CheckpointError as CheckpointError
from streamssm.core.errors import ConvergenceWarning as ConvergenceWarning
from streamssm.core.errors import DataError as DataError
from streamssm.core.errors import DegeneracyWarning as DegeneracyWarning
from streamssm.core.errors import ModelError as ModelError
