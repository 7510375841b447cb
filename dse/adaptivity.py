"""`python -m dse.adaptivity`."""

import sys

from dse.cli.adaptivity import main

__all__ = ["main"]

if __name__ == "__main__":
    sys.exit(main())
