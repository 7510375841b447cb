"""`python -m dse.grid`."""

from dse.cli.grid import main

__all__ = ["main"]

if __name__ == "__main__":
    raise SystemExit(main())
