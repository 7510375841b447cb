"""`python -m dse.report`."""

import sys

from dse.cli.report import main

if __name__ == "__main__":
    sys.exit(main())
