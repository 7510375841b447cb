"""`python -m dse.tune`."""

from dse.cli.tune import main

__all__ = ["main"]

if __name__ == "__main__":
    raise SystemExit(main())
