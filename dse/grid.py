"""`python -m dse.grid`."""

import sys

from dse.cli.grid import main

__all__ = ["main"]

if __name__ == "__main__":
    sys.exit(main())
