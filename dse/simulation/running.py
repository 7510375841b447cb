"""One chain on one batch, through its Torch modules. Counting and training both start here."""

from typing import NamedTuple

from torch import Tensor

from dse.environment.samples import Samples
from dse.nn import ofdm
from dse.nn.front_end import Memo, is_combiner, without_memo
from dse.nn.uplink import Transmission, receive
from dse.receivers.chain import Chain
from dse.receivers.precision import has_strong_interferers
from dse.receivers.user_modules import UserModule
from dse.receivers.whole_chain import call_whole_chain
from dse.simulation.link import Case, Link


class Output(NamedTuple):
    """What a receiver makes of the watched UEs. With OFDM, the groups come before the UEs' axis."""

    values: Tensor  # symbol estimates [R, ..., T], or LLRs [R, ..., T, bits]
    levels: Tensor  # as they were sent: [R, ..., T, 2]
    is_linear: bool  # whether the values are a matrix times the samples, so that their SINR tells their information


def run_chain(
    link: Link, case: Case, batch: Samples, memo: Memo = without_memo, watched_rows: Tensor | None = None
) -> Output:
    """Return a chain's output. An accelerator may have made the `watched_rows` of its matrix."""
    chain, noise_variance = case
    levels = batch.sent_levels(chain.group)
    if chain.uplink:
        return _run_whole_chain(link, chain, noise_variance, batch, levels)
    uplink = link.uplink(chain, noise_variance)
    has_combiner = any(is_combiner(stage) for stage in [*uplink.analog_stages, *uplink.digital_stages])
    frame = batch.frame_for_combiners if has_combiner else batch.frame
    transmission = Transmission(frame, noise_variance, batch.draw)
    values = receive(uplink, transmission, memo, watched_rows).output
    if watched_rows is None:
        values = batch.watched_outputs(values)
    return Output(values, levels, is_linear=values.is_complex())


def _run_whole_chain(link: Link, chain: Chain, noise_variance: float, batch: Samples, levels: Tensor) -> Output:
    """A receiver that is one module is called as `Uplink` is, and nothing is assumed about its stages."""
    module = link.modules[chain.uplink]
    assert isinstance(module, UserModule)
    frame = batch.frame
    if module.takes_double and has_strong_interferers(link.scenario):
        frame = frame.in_double()
    values = call_whole_chain(module, frame, noise_variance, wideband=bool(chain.group))
    single = batch.frame.channel.dtype
    values = values.to(single if values.is_complex() else single.to_real())
    if chain.group:
        values = ofdm.output_by_group(values, chain.group)
    return Output(batch.watched_outputs(values), levels, is_linear=module.ends_in_a_matrix and values.is_complex())
