"""`python -m dse.train`."""

from dse.cli.train import main

__all__ = ["main"]

if __name__ == "__main__":
    raise SystemExit(main())
