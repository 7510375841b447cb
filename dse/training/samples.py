"""The straight-through chain on training blocks, which no result is measured on."""

from torch import Tensor

from dse.environment.block_layout import Stream
from dse.environment.blocks import Blocks
from dse.nn import ADCImpairments
from dse.nn.uplink import Uplink, noise_variance_at, receive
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
        self._blocks = Blocks(
            self.scenario, source, users, Stream.TRAIN, device=self.device, environment=experiment.environment
        )
        self.take(numbers)

    def take(self, numbers: range) -> None:
        self._batch = self._blocks.batch(numbers)

    def lost_share(self, uplink: Uplink, snr_db: float | Tensor) -> Tensor:
        """Return a chain's smooth metric on the blocks last taken. It gets the scenario's pilots and impairments."""
        uplink.pilots, uplink.impairments = self.scenario.pilots, ADCImpairments.of(self.scenario.impairments)
        estimates = receive(uplink, self._batch.frame, noise_variance_at(snr_db, self.users)).output
        return smooth_share(self.metric, estimates[:, : self.users], self._batch.symbols[:, : self.users])
