"""`python -m dse.tune`."""

import sys

from dse.cli.tune import main

__all__ = ["main"]

if __name__ == "__main__":
    sys.exit(main())
