"""The CPU back end: generated Numba source, compiled once and kept as machine code."""

LANES = 8
"""Neurons in one vector: a full AVX2 register of float32. LLVM splits it for narrower machines."""
