"""Numba kernels for the CPU. Each repeats a step of `dse.nn` or `dse.channels`, and a test ties it to that step.

They compute on vectors of fixed width, whose entries are called lanes. Read these first:

    simd     the vectors, and what loads, stores and combines them
    lanes    complex vectors, and arrays that hold one sequence in each lane
    rows     the layout of channel estimates and equalizer matrices

A flat link then passes `estimator`, `beaches` or `learned`, `solver`, `descent`, `equalizer` and `datapath`.
OFDM adds `carrier`, `words` and `groups`, and `waves` draws the channels.

A kernel checks no bounds, and needs contiguous arrays. The order of its floating-point operations decides the odd
sample at a threshold, so changing it changes the counts. Some indices are cast to `np.uint64`, which spares Numba's
test for negative ones.
"""
