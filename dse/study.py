"""`python -m dse.study`."""

import sys

from dse.cli.study import main

__all__ = ["main"]

if __name__ == "__main__":
    sys.exit(main())
