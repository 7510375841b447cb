"""`python -m dse.train`."""

import sys

from dse.cli.train import main

__all__ = ["main"]

if __name__ == "__main__":
    sys.exit(main())
