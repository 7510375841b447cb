"""Sizes past which input is refused at once. All are far above real use."""

MAX_ANTENNAS = 8192
MAX_USERS = 1024
MAX_DESIGNS = 250_000
MAX_SWEEP_POINTS = 1000
MAX_SETTINGS_BYTES = 2**20
MAX_CHANNEL_FILE_BYTES = 2**40
# For formats that can only be read whole, and for channels sent to a cluster's workers.
MAX_IN_MEMORY_BYTES = 2**32
MAX_BITS = 16
MAX_FFT_SIZE = 2**15
# Bins × antennas × (UEs + pilot symbols + 16) of one OFDM realization. A whole carrier with 256 × 16 has 50 million.
MAX_OFDM_ENTRIES = 2**27
