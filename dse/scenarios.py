"""`python -m dse.scenarios`."""

from dse.cli.scenarios import main

__all__ = ["main"]

if __name__ == "__main__":
    raise SystemExit(main())
