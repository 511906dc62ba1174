"""`python -m streamssm` is the `streamssm` command."""

import sys

from streamssm.cli import main

if __name__ == "__main__":
    sys.exit(main())
