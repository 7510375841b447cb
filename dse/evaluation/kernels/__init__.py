"""Numba kernels for the CPU. Each repeats a step of `dse.nn`, and a test ties it to that module.

Numba's cache notices changes to a kernel's own file only: after editing any file here, delete
this folder's `__pycache__`.
"""
