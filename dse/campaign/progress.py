"""The progress bar."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm.auto import tqdm


class _Bar(tqdm):  # type: ignore[misc]
    def update(self, n: float = 1) -> None:
        super().update(min(n, self.total - self.n) * (1 - 1e-12))  # shares add up to the total only roughly


@contextmanager
def progress_bar(name: str, total: float, shown: bool) -> Iterator[tqdm]:
    """Show the share done and the time left on stderr. In a log file it is refreshed rarely."""
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left{postfix}"
    interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 15
    with _Bar(
        desc=name, total=total, disable=not shown, bar_format=layout, mininterval=interval, miniters=0, smoothing=0
    ) as bar:
        yield bar
        bar.set_postfix_str("", refresh=False)
        bar.update(total)
