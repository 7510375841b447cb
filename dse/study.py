"""`python -m dse.study`."""

from dse.cli.study import main

__all__ = ["main"]

if __name__ == "__main__":
    raise SystemExit(main())
