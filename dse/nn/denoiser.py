"""A small network that chooses how much of a least-squares estimate to keep."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from dse.nn._arguments import Scalar, check_matrix, energy, per_matrix, smallest_divisor
from dse.nn._transforms import RealModule, without_autocast
from dse.nn.operations import REAL_TIMES_COMPLEX, SQUARED_MAGNITUDE
from dse.nn.wiener import ENVELOPE_TERMS, StrongestPath, beam_count, focus, shared_macs

LOWEST_NOISE = 1e-3  # relative to the estimate's power; training sees little below it
CONTEXT = 4  # numbers that describe a UE as a whole
NEIGHBOURS = (6, 25)  # distances from the peak, in oversampled beams, that show the power around a path
DILATIONS = (1, 2, 4, 8)


class LearnedEstimator(RealModule):
    """`WienerEstimator` with its gains chosen by a network. `dse.load_estimator` returns a trained one.

    For each UE with the estimate y, in units of the noise, and F the oversampled DFT:

    1. d is the `StrongestPath` of y, with each coefficient scaled by a learned gate.
    2. The log powers of F(y − d) and Fd pass, in patches of neighbouring beams, through dilated circular
       convolutions. An average over all patches tells each of them the noise floor, which quantized pilots
       raise above E0.
    3. ĥ = F⁻¹(a·F(y − d) + b·Fd), with the network's real gains a and b for every beam.
    4. If Fy is white and clearly above the noise, as with Rayleigh fading, ĥ is y times one Wiener gain instead.
       The network never sees such channels, and would take them for distortion.

    It is trained for a normalized channel, of mean |H_bu|² = 1. It estimates the channel as the pilots
    saw it: if they were quantized, then with the ADC's gain.

    Args:
        width: Features for each patch. The network's cost grows with its square.
        layers: Convolutions.
        patch: Oversampled beams in a patch, a power of two.
        seed: Of the initial weights.

    Shapes:
        estimate [..., B′, U] complex, error variance E0 [...] or a number -> [..., B′, U].

    Example:
        >>> estimator = LearnedEstimator(width=8)
        >>> estimator(torch.ones(5, 250, 4, dtype=torch.cfloat), 0.1).shape
        torch.Size([5, 250, 4])
        >>> estimator.macs(250) < LearnedEstimator(width=16).macs(250)
        True
    """

    _FIXED = ("width", "layers", "patch")

    def __init__(self, width: int = 16, layers: int = 4, patch: int = 16, *, seed: int = 0) -> None:
        super().__init__()
        if width < 1 or layers < 1:
            raise ValueError(f"width and layers must be at least 1, got {width} and {layers}")
        if patch < 1 or patch & (patch - 1):
            raise ValueError(f"patch must be a power of two, got {patch}")
        self.width = width
        self.layers = layers
        self.patch = patch
        generator = torch.Generator().manual_seed(seed)
        self.gate = _perceptron(ENVELOPE_TERMS + 1 + CONTEXT, 2 * width, ENVELOPE_TERMS, generator)
        self.embedding = _linear(2 * patch, width, generator)
        self.summary = _perceptron(width + CONTEXT, 2 * width, width, generator)
        self.convolutions = nn.ModuleList(_linear(3 * width, width, generator) for _ in range(layers))
        self.head = _linear(width, 2 * patch, generator, scale=0.1)

    def forward(self, estimate: Tensor, error_variance: Scalar) -> Tensor:
        check_matrix("estimate", estimate, "antennas, users")
        given = estimate.mT.contiguous()
        antennas = estimate.shape[-2]
        beams = self._beams(antennas)
        chirp = focus(given)
        power = energy(given).mean(-1, keepdim=True)
        stated = per_matrix(error_variance, given)
        variance = torch.maximum(stated, LOWEST_NOISE * power + smallest_divisor(power))
        unit = (variance * antennas).sqrt()  # the noise on a beam
        rows = given * chirp * unit.reciprocal()
        context = self._context(power, variance, antennas)

        spectrum = torch.fft.fft(rows, beams)
        beam_power = energy(spectrum)
        with without_autocast(rows):
            rest = torch.fft.fft(rows - self._path(rows, beam_power, context), beams)
            kept = torch.fft.ifft(self._filter(rest, spectrum - rest, context))[..., :antennas]
        flatness = _flatness(beam_power)
        kept = kept * (1 - flatness.certainty) + rows * (flatness.certainty * flatness.wiener_gain)
        correction = kept * chirp.conj() * unit - given
        # Beyond the trained SNRs the correction fades with the noise, so that there is no error floor.
        return (given + correction * (stated / variance)).mT

    def _beams(self, antennas: int) -> int:
        """Return the length of the FFT, which holds at least one patch."""
        return max(beam_count(antennas), self.patch)

    def _context(self, power: Tensor, variance: Tensor, antennas: int) -> Tensor:
        """Return the noise level, the SNR, and the array's size and share of the FFT, each of order one."""
        noise = variance.log().clamp(-7, 5) / 2
        snr = _level(power / variance) / 2
        size = torch.full_like(noise, antennas**-0.5)
        share = torch.full_like(noise, antennas / self._beams(antennas))
        return torch.cat([noise, snr, 4 * size, 8 * share - 4], -1)

    def _path(self, rows: Tensor, power: Tensor, context: Tensor) -> Tensor:
        """Return the strongest path [..., B′], with each coefficient scaled by the learned gate."""
        strongest = StrongestPath.fit(rows, power)
        distance = torch.arange(*NEIGHBOURS, device=rows.device)
        neighbours = (strongest.beam + torch.cat([-distance, distance])) % power.shape[-1]
        around = power.gather(-1, neighbours)
        strength = _level(energy(strongest.coefficients) * rows.shape[-1])
        features = torch.cat([strength / 2, _level(around.mean(-1, keepdim=True)), context], -1)
        logits = self.gate(features.to(self._dtype))
        gains = torch.sigmoid(logits + strength - 1)
        return strongest.shrunk(gains.to(strength.dtype))

    def _filter(self, rest: Tensor, path: Tensor, context: Tensor) -> Tensor:
        """Return the sum of the spectra [..., N] of the rest and the path, each beam with the network's gain."""
        rest_level = _level(energy(rest)).unflatten(-1, (-1, self.patch))
        path_level = _level(energy(path)).unflatten(-1, (-1, self.patch))
        output = self._network(torch.cat([rest_level, path_level], -1), context)
        logits, change = output.to(rest_level.dtype).chunk(2, -1)
        rest_gain = torch.sigmoid(logits + rest_level - 1)
        # A strong path is known to within the noise, so its change is measured in that unit.
        path_gain = 1 + change * torch.exp(-0.5 * path_level)
        return rest * rest_gain.flatten(-2) + path * path_gain.flatten(-2)

    def _network(self, levels: Tensor, context: Tensor) -> Tensor:
        """Map the levels [..., patches, 2·patch] to as many outputs."""
        hidden = self.embedding(levels.to(self._dtype))
        for index, convolution in enumerate(self.convolutions):
            dilation = DILATIONS[index % len(DILATIONS)]
            hidden = hidden + convolution(_with_neighbours(silu(hidden), dilation))
            if index == 0:
                summary = torch.cat([silu(hidden).mean(-2), context.to(self._dtype)], -1)
                hidden = hidden + self.summary(summary).unsqueeze(-2)
        return self.head(silu(hidden))

    @property
    def _dtype(self) -> torch.dtype:
        return next(self.parameters()).dtype

    def network_macs(self, antennas: int) -> int:
        """Return the multiply-accumulates of the linear layers for one UE."""
        patches = self._beams(antennas) // self.patch
        once = _weight_count(self.gate, self.summary)
        for_each_patch = _weight_count(self.embedding, self.convolutions, self.head)
        return once + patches * for_each_patch

    def macs(self, antennas: int) -> int:
        """Return all real multiply-accumulates for one UE, by the rules of `dse.nn.operations`."""
        beams = self._beams(antennas)
        activations = (self.layers + 2) * self.width * beams // self.patch + 4 * self.width
        path_gate = 4 * ENVELOPE_TERMS + 8  # with the context
        gains = (6 + SQUARED_MAGNITUDE + REAL_TIMES_COMPLEX) * beams  # with the path's own power and product
        power_and_fading = (SQUARED_MAGNITUDE + REAL_TIMES_COMPLEX) * antennas
        flatness = beams + 2 * REAL_TIMES_COMPLEX * antennas + 8
        elementwise = activations + path_gate + gains + power_and_fading + flatness
        return shared_macs(antennas, beams) + self.network_macs(antennas) + elementwise


def _linear(inputs: int, outputs: int, generator: torch.Generator, scale: float = 1.0) -> nn.Module:
    """Return a layer with uniform weights. Torch's own initialization would draw from the global generator."""
    layer = nn.utils.skip_init(nn.Linear, inputs, outputs, device=torch.get_default_device())
    uniform = torch.rand(outputs, inputs, generator=generator, dtype=torch.float32, device="cpu")
    layer.weight.data.copy_((2 * uniform - 1) * scale * inputs**-0.5)
    layer.bias.data.zero_()
    return layer


def _perceptron(inputs: int, hidden: int, outputs: int, generator: torch.Generator) -> nn.Sequential:
    return nn.Sequential(_linear(inputs, hidden, generator), nn.SiLU(), _linear(hidden, outputs, generator))


def _weight_count(*modules: nn.Module) -> int:
    """Return the entries of the modules' weight matrices. A bias takes only additions."""
    count = 0
    for module in modules:
        count += sum(weight.numel() for weight in module.parameters() if weight.dim() == 2)
    return count


def _level(power: Tensor) -> Tensor:
    """Return the logarithm of a power relative to the noise, flattened where the noise hides it."""
    return torch.log(power + 0.5)


class _Flatness(NamedTuple):
    certainty: Tensor  # [..., 1], from 0 to 1: that a spectrum is white and above the noise
    wiener_gain: Tensor  # for all its beams, if it is


def _flatness(power: Tensor) -> _Flatness:
    """Judge the beams' powers [..., N], in units of the noise."""
    mean = power.mean(-1, keepdim=True).clamp(min=1)
    # For a white Gaussian spectrum, the mean logarithm plus Euler's constant is the logarithm of the mean.
    floor = torch.log(power + 1e-3).mean(-1, keepdim=True) + 0.5772
    # Looser limits would also catch rich non-LoS channels at low SNR, where the network does better.
    white = (0.15 - (mean.log() - floor)) / 0.08
    above_noise = (floor - 0.6) / 0.2
    return _Flatness(white.clamp(0, 1) * above_noise.clamp(0, 1), 1 - mean.reciprocal())


def _with_neighbours(patches: Tensor, distance: int) -> Tensor:
    """Put each patch [..., P, W] between those at ±`distance` around the circle, as [..., P, 3·W]."""
    return torch.cat([patches.roll(distance, -2), patches, patches.roll(-distance, -2)], -1)
