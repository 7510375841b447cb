"""Channels from users' files: MAT, NumPy, HDF5 and PyTorch."""

from dse.channels.files.channel_file import ChannelFile
from dse.channels.files.opening import open_channel_file

__all__ = ["ChannelFile", "open_channel_file"]
