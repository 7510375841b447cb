"""`python -m dse.report`."""

from dse.cli.report import main

if __name__ == "__main__":
    raise SystemExit(main())
