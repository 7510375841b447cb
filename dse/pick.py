"""`python -m dse.pick`."""

from dse.cli.pick import main

__all__ = ["main"]

if __name__ == "__main__":
    raise SystemExit(main())
