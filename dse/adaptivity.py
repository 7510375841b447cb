"""`python -m dse.adaptivity`."""

from dse.cli.adaptivity import main

__all__ = ["main"]

if __name__ == "__main__":
    raise SystemExit(main())
