"""`python -m dse.pick`."""

import sys

from dse.cli.pick import main

__all__ = ["main"]

if __name__ == "__main__":
    sys.exit(main())
