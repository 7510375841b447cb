"""`python -m dse.evaluate`."""

from dse.cli.evaluate import main

__all__ = ["main"]

if __name__ == "__main__":
    raise SystemExit(main())
