"""The straight-through chain on training blocks, which no result is measured on."""

from torch import Tensor, nn

from dse.environment.block_layout import Stream
from dse.environment.blocks import Blocks
from dse.simulation.kernels.status import with_kernel
from dse.simulation.metrics import metric_of, smooth_share
from dse.statistics.experiment import Experiment


class TrainingSamples:
    """Every UE of these blocks counts alike."""

    def __init__(self, experiment: Experiment, users: int, numbers: range = range(1)) -> None:
        self.scenario, self.users, self.device = experiment.scenario, users, experiment.placement.device
        self.metric = metric_of(self.scenario)
        self.metric.qam.to(self.device)
        source = with_kernel(experiment.source) if self.device.type == "cpu" else experiment.source
        self._blocks = Blocks(self.scenario, source, users, Stream.TRAIN, device=self.device)
        self.take(numbers)

    def take(self, numbers: range) -> None:
        self._batch = batch = self._blocks.batch(numbers)
        self._symbols = self.metric.qam.from_levels(batch.levels)
        self._noise = batch.noise_by_realization()

    def lost_share(self, uplink: nn.Module, snr_db: float | Tensor) -> Tensor:
        """Return the smooth BER, or the missing information, of a chain on the blocks last taken."""
        channel, pilot_noise = self._batch.channel, self._batch.pilot_noise
        estimates = uplink(channel, self._symbols, snr_db, noise=self._noise, pilot_noise=pilot_noise)
        return smooth_share(self.metric, estimates, self._symbols)
