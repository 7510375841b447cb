"""What an estimator's errors cost: by a formula, and through the quantized chain."""

import math

import torch
from torch import Tensor, nn

from dse.nn import ADC, QAM, PowerControl, TunedEqualizer, Uplink, least_squares, optimal_step, strongest_variance
from dse.nn._arguments import Scalar, energy
from dse.nn.adc import antenna_variance
from dse.nn.quantizers import gaussian_response
from dse.nn.uplink import noise_variance_at
from dse.training.batches import TrainingBatch

_TINY = 1e-12
_VECTORS = 64


def estimation_loss_db(estimator: nn.Module, batch: TrainingBatch) -> Tensor:
    """Return the mean SINR loss against perfect knowledge, in dB, without running an equalizer.

    The errors of all U estimates add U·MSE to the noise U·E0, and a beam along ĥ gathers the share cos²
    of the power of h. So a UE stands for 10·log10((1 + MSE/E0)/cos²). With quantized pilots h includes
    the ADC's gain, and E0 its distortion.
    """
    channel = batch.channel
    users = batch.channel.shape[-1]
    variance = noise_variance_at(batch.snr_db, users)
    adc = ADC(batch.bits) if batch.pilots == "quantized" else None
    pilots = least_squares(channel, variance, batch.pilot_noise, adc)
    if adc is not None:
        channel = channel * _adc_gain(adc, channel, variance)[:, None, None]
    estimate = estimator(pilots, variance / users)
    pilot_error = energy(pilots - channel).mean((-2, -1))
    error = energy(estimate - channel).mean(-2) / pilot_error[:, None]
    overlap = energy((estimate * channel.conj()).sum(-2))
    alignment = overlap / (energy(estimate).sum(-2) * energy(channel).sum(-2) + _TINY)
    # A UE that is lost in the noise must not outweigh all the others.
    return 10 * torch.log10((1 + error) * 1.02 / (alignment + 0.02)).mean()


def chain_ber(estimator: nn.Module, batch: TrainingBatch) -> Tensor:
    """Return the smooth BER behind the ADCs and the tuned equalizer, with straight-through gradients."""
    channel = batch.channel
    adc = ADC(batch.bits)
    qam = QAM(batch.order).float()
    count, antennas, users = channel.shape
    generator = torch.Generator().manual_seed(batch.seed)
    symbols = qam.random((count, users, _VECTORS), generator=generator).to(channel.device)
    noise = torch.randn(antennas, _VECTORS, dtype=torch.complex64, generator=generator).to(channel.device)
    # `Uplink` normalizes the window anew, so the gain must be that of its channel.
    uplink = Uplink(adc=adc, estimator=estimator, pilots=batch.pilots, power_control=PowerControl(math.inf))
    gain = _adc_gain(adc, uplink.power_control(channel), noise_variance_at(batch.snr_db, users))
    uplink.equalizer = TunedEqualizer(
        batch.bits,
        distortion=relative_distortion(batch.bits),
        gain=1.0 if batch.pilots == "quantized" else gain.reciprocal()[:, None, None],
        sweeps=1,
    )
    estimates = uplink(channel, symbols, batch.snr_db, noise=noise, pilot_noise=batch.pilot_noise)
    return qam.to(channel.device).smooth_ber(estimates, symbols).mean()


def _adc_gain(adc: ADC, channel: Tensor, variance: Scalar) -> Tensor:
    """Return the Bussgang gain [R] of the converters, averaged over the antennas."""
    deviation = (antenna_variance(channel, variance)[..., 0] / 2).sqrt()
    step = adc.step(strongest_variance(channel, variance))[:, None]
    gain, _ = gaussian_response(step / deviation, int(adc.bits))
    return gain.mean(-1)


def relative_distortion(bits: int) -> float:
    """Return the distortion of the MSE-optimal quantizer, referred to its input."""
    step = torch.tensor(optimal_step(bits), dtype=torch.float64)
    gain, _ = gaussian_response(step, bits)
    return 1 / float(gain) - 1
