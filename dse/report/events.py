"""TensorBoard events. They are rewritten whole, so a resumed run shows each curve once."""

import math
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from tensorboard.plugins.hparams import summary_v2 as hparams
from torch.utils.tensorboard import SummaryWriter

from dse.receivers.design import Design
from dse.receivers.results import Result
from dse.search.pareto import at_load, pareto_front

# HParams needs one TensorBoard run for each point, and more would bury the run list.
_HPARAMS_POINTS = 32
_METRICS = {"design/power_w": "power (W)", "design/loss_db": "loss (dB)"}


class Events:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def writer(self, run: str) -> SummaryWriter:
        return SummaryWriter(str(self._folder / run))

    def figures(self, figures: Mapping[str, Figure], run: str = "overview") -> None:
        with self.writer(run) as writer:
            for tag, figure in figures.items():
                figure.set_dpi(130)
                canvas = FigureCanvasAgg(figure)
                canvas.draw()
                writer.add_image(tag, np.asarray(canvas.buffer_rgba())[..., :3], 0, dataformats="HWC")

    def table(self, tag: str, text: str) -> None:
        with self.writer("overview") as writer:
            # Indented, it is a code block, in which Markdown and HTML stay text.
            writer.add_text(tag, "\n".join(f"    {line}" for line in text.splitlines()), 0)

    def curves(self, users: int, curves: Mapping[str, Sequence[tuple[float, float]]]) -> None:
        """Write (step, value) pairs to the load's run. TensorBoard's steps are whole numbers."""
        with self.writer(f"load_U{users:02}") as writer:
            for tag, points in curves.items():
                for step, value in points:
                    writer.add_scalar(tag, value, round(step))

    def designs(self, rows: Sequence[Result]) -> None:
        """Give the HParams dashboard designs from along each load's front."""
        front = pareto_front(rows)
        loads = sorted({row.users for row in front})
        with self.writer("overview") as writer:
            parameters = [
                hparams.HParam(
                    name, hparams.RealInterval(0.0, float(max((getattr(row, name) for row in front), default=1)))
                )
                for name in ("users", *Design._fields)
            ]
            metrics = [hparams.Metric(tag, display_name=name) for tag, name in _METRICS.items()]
            assert writer.file_writer
            writer.file_writer.add_summary(hparams.hparams_config_pb(parameters, metrics))
        for users in loads:
            own = at_load(front, users)
            targets = np.linspace(
                math.log(own[0].power_w), math.log(own[-1].power_w), max(2, _HPARAMS_POINTS // len(loads))
            )
            for index in {int(np.abs(np.log([row.power_w for row in own]) - target).argmin()) for target in targets}:
                row = own[index]
                name = f"U{users:02}_q{row.q}_k{row.k}_B{row.antennas}"
                with self.writer(f"points/{name}") as writer:
                    assert writer.file_writer
                    writer.file_writer.add_summary(
                        hparams.hparams_pb({"users": users, **row.design._asdict()}, trial_id=name)
                    )
                    for tag, value in zip(_METRICS, (row.power_w, row.loss_db), strict=True):
                        writer.add_scalar(tag, value, 0)


@contextmanager
def replace_events(run: Path) -> Iterator[Events]:
    """Collect events aside, then put them in place of the run's `tensorboard` folder."""
    final, draft = run / "tensorboard", run / ".tensorboard.part"
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir()
    yield Events(draft)
    shutil.rmtree(final, ignore_errors=True)
    draft.rename(final)
