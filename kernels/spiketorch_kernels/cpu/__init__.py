"""The CPU back end: generated Numba source, compiled once and kept as machine code."""

from spiketorch_kernels.cpu import host

LANES = 32 if host.has("avx512f") else 16
"""Neurons in one vector: two registers of float32, which hide each other's latency."""
