"""`python -m dse.scenarios`."""

import sys

from dse.cli.scenarios import main

__all__ = ["main"]

if __name__ == "__main__":
    sys.exit(main())
