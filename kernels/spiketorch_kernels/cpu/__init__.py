"""The CPU back end: generated Numba source, compiled once and kept as machine code."""

LANES = 16
"""Neurons in one vector. LLVM splits it into registers; two at a time, on AVX2, hide latency."""
