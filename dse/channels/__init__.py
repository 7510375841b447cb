"""Where H comes from: the mmMAGIC model, Rayleigh fading, or a user's file."""

from typing import TYPE_CHECKING

from dse._lazy import lazy_exports

if TYPE_CHECKING:
    from dse.channels.files import ChannelFile, open_channel_file
    from dse.channels.sources import draw_channels

__all__ = ["ChannelFile", "draw_channels", "open_channel_file"]
__getattr__ = lazy_exports(
    __name__, {"dse.channels.files": ["ChannelFile", "open_channel_file"], "dse.channels.sources": ["draw_channels"]}
)
