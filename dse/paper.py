"""`python -m dse.paper`."""

from dse.cli.paper import main

__all__ = ["main"]

if __name__ == "__main__":
    raise SystemExit(main())
