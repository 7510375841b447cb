"""The sizes and the seeds of the numbered blocks of common random numbers.

Every constant here, in `draws`, `blocks`, `wideband`, `carrier_drops`, `importance` and `collisions` decides which
samples a stored sum stands for. Changing one, or the order of the draws, needs a new run format version.
"""

import math
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch

from dse.channels.files import ChannelFile
from dse.channels.sources import ChannelSource
from dse.scenario import Scenario

DRAW_BLOCKS = 16  # whose channels are made together
CPU_BLOCKS = 2  # at a time: a CPU's cache holds no more
_NOISE_ROUNDS = 16  # blocks of a replication that turn the same noise by their own phases
LOW_LOAD = 4
_HIGH_LOAD = 32
_UES = 64  # in a block, over all its realizations
_OFDM_UES = 512  # the same for UEs times subcarriers
_OFDM_SYMBOLS = 16  # at least, and a multiple of it
_SAMPLES_AT_A_TIME = 2**20  # of OFDM. With a quarter of that, Python takes as long as the arithmetic.
_FIRST_BLOCKS = 8  # many designs take no more, so they must make several tasks
_REPLICATIONS = 32
_COVERAGE_VECTORS = 512  # they tell a UE's SINR to about 0.2 dB, by which its threshold is blurred
_PRELIMINARY_BLOCKS = 4
_WHOLE_FILE_BLOCKS = 256  # a file that fits in this many blocks is always used whole


class Stream(IntEnum):
    """Independent families of blocks."""

    MAIN = 0
    CONFIRM = 1
    TRAIN = 2
    CALIBRATE = 3


class Purpose(IntEnum):
    SYMBOLS = 0
    CHANNELS = 1
    FILE_ORDER = 2
    NOISE = 3
    PICKS = 4
    SPARE_PILOTS = 5
    MOTION = 6
    WINDOWS = 7


class Seeds(NamedTuple):
    seed: int
    users: int
    stream: int

    def sequence(self, purpose: Purpose, number: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self.seed, spawn_key=(self.users, self.stream, purpose, number))

    def generator(self, purpose: Purpose, number: int) -> torch.Generator:
        return torch.Generator().manual_seed(int(self.sequence(purpose, number).generate_state(1)[0]))

    def of_frame(self, number: int) -> int:
        """Return what seeds `Frame.random` in a block."""
        return hash((*self, number)) % 2**63


def _vectors_at(users: int) -> int:
    """Return a realization's length.

    At low loads the pilot noise makes more sampling error than the data, so realizations are short. At the highest, a
    matrix costs more than many vectors.
    """
    if users <= LOW_LOAD:
        return 64
    return 128 if users <= _HIGH_LOAD else 256


class BlockLayout:
    """The sizes of one load's blocks. Block n belongs to the independent replication n mod `replications`.

    Each replication owns its share of a file's realizations, so using a channel twice never passes for new evidence.
    """

    def __init__(self, scenario: Scenario, source: ChannelSource, users: int) -> None:
        self.users = users
        self.realizations = max(1, _UES // users)
        self.watched = min(users, max(2, math.ceil(users / 2)))  # half of them, since a few weak UEs make most errors
        self.vectors = _COVERAGE_VECTORS if scenario.coverage else _vectors_at(users)
        subcarriers = 1
        if scenario.ofdm:  # a realization has many symbols, and its FFTs cost the same at every load
            subcarriers = scenario.ofdm.subcarriers
            self.realizations = max(1, min(self.realizations, _OFDM_UES // (subcarriers * users)))
            self.watched = users
            self.vectors = _OFDM_SYMBOLS * math.ceil(self.vectors / subcarriers / _OFDM_SYMBOLS)
        self.symbols = self.realizations * self.watched * self.vectors * subcarriers
        self.bits = self.symbols * scenario.bits_per_symbol

        self.largest_company = self._largest_company(scenario)

        self.available = source.count(scenario.heard(users)) if isinstance(source, ChannelFile) else math.inf
        self.replications = int(self.available) if self.available <= _WHOLE_FILE_BLOCKS else _REPLICATIONS
        self.preliminary = _PRELIMINARY_BLOCKS if self.replications >= _PRELIMINARY_BLOCKS else 2 * self.replications
        self.least_blocks = self._least_blocks(scenario)
        self.first_stage = self._first_stage()

    def _largest_company(self, scenario: Scenario) -> int:
        ofdm = scenario.ofdm
        if ofdm is None:
            return CPU_BLOCKS
        if not ofdm.carrier_occupancy:  # stored sums of such links have the rounding of single blocks
            return 1
        samples = self.realizations * ofdm.fft_size * scenario.antennas * self.vectors
        return next((blocks for blocks in (8, 4, 2) if blocks * samples <= _SAMPLES_AT_A_TIME), 1)

    def company(self, number: int) -> range:
        """Return the blocks with which a CPU always simulates this one, so that it always has the same rounding."""
        size = self.largest_company if number >= _FIRST_BLOCKS else min(self.largest_company, CPU_BLOCKS)
        first = number - number % size
        return range(first, first + size)

    def _least_blocks(self, scenario: Scenario) -> float:
        usual_share = {"ber": 0.01, "rate": 0.0, "coverage": 0.1}[scenario.metric]
        with_enough_errors = _REPLICATIONS * max(1.0, usual_share / scenario.target_share)
        asked_for = (scenario.min_realizations or 0) / self.realizations
        return max(with_enough_errors, asked_for)

    def _first_stage(self) -> int:
        blocks = self.least_blocks
        whole_file = self.available / self.realizations
        if whole_file <= _WHOLE_FILE_BLOCKS:
            blocks = max(blocks, whole_file)
        return math.ceil(blocks / self.replications) * self.replications

    def stages(self) -> Iterator[int]:
        """Yield the growing numbers of blocks that sums are kept for. Replications stay equal in size."""
        rounds = self.first_stage // self.replications
        while True:
            yield rounds * self.replications
            rounds = math.ceil(1.25 * rounds)

    def noise_number(self, number: int) -> int:
        """Return the number of the noise that a block shares with others of its replication."""
        rounds, replication = divmod(number, self.replications)
        return rounds // _NOISE_ROUNDS * self.replications + replication

    def file_indices(self, seeds: Seeds, number: int) -> list[int]:
        """Return a block's realizations in a channel file."""
        turn, replication = divmod(number, self.replications)
        first = int(self.available) * replication // self.replications
        end = int(self.available) * (replication + 1) // self.replications
        order = np.random.default_rng(seeds.sequence(Purpose.FILE_ORDER, replication)).permutation(end - first)
        positions = np.arange(turn * self.realizations, (turn + 1) * self.realizations)
        return list((first + order[positions % len(order)]).tolist())
