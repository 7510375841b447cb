"""`python -m dse.channels`."""

import sys

from dse.cli.channels import main

__all__ = ["main"]

if __name__ == "__main__":
    sys.exit(main())
