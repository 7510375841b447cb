"""`python -m dse.paper`."""

import sys

from dse.cli.paper import main

__all__ = ["main"]

if __name__ == "__main__":
    sys.exit(main())
