"""Torch modules for the low-resolution uplink. This package imports nothing else of `dse`."""

from dse.nn.adc import ADC, received_variance, strongest_variance
from dse.nn.array import AntennaSelection, PowerControl
from dse.nn.beamspace import Beamspace
from dse.nn.combiners import Combiner, Eigenbeams
from dse.nn.delay import DelayDenoiser
from dse.nn.denoiser import LearnedEstimator
from dse.nn.equalizers import FLMMSE, LMMSE
from dse.nn.estimators import BEACHES, LSEstimator, least_squares
from dse.nn.fixed_fft import FixedPointFFT
from dse.nn.impairments import ADCImpairments
from dse.nn.information import bit_information
from dse.nn.linearization import equalized_response, fitted_response
from dse.nn.ofdm_uplink import OFDMUplink
from dse.nn.pool import PooledEqualizer
from dse.nn.power import ADCPower, EqualizerPower, OFDMPower, PowerModel
from dse.nn.qam import QAM
from dse.nn.quantizers import Codes, MidriseQuantizer, midrise, optimal_step
from dse.nn.soft_uplink import SoftUplink
from dse.nn.threshold import snr_at_ber
from dse.nn.tuned import TunedEqualizer
from dse.nn.uplink import Uplink
from dse.nn.wiener import WienerEstimator

__all__ = [
    "ADC",
    "BEACHES",
    "FLMMSE",
    "LMMSE",
    "QAM",
    "ADCImpairments",
    "ADCPower",
    "AntennaSelection",
    "Beamspace",
    "Codes",
    "Combiner",
    "DelayDenoiser",
    "Eigenbeams",
    "EqualizerPower",
    "FixedPointFFT",
    "LSEstimator",
    "LearnedEstimator",
    "MidriseQuantizer",
    "OFDMPower",
    "OFDMUplink",
    "PooledEqualizer",
    "PowerControl",
    "PowerModel",
    "SoftUplink",
    "TunedEqualizer",
    "Uplink",
    "WienerEstimator",
    "bit_information",
    "equalized_response",
    "fitted_response",
    "least_squares",
    "midrise",
    "optimal_step",
    "received_variance",
    "snr_at_ber",
    "strongest_variance",
]
