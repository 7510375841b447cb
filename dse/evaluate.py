"""`python -m dse.evaluate`."""

import sys

from dse.cli.evaluate import main

__all__ = ["main"]

if __name__ == "__main__":
    sys.exit(main())
