"""Numba kernels for the CPU. Each repeats a step of `dse.nn`, and a test ties it to that module."""
