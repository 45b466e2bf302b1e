"""The layers' kernels as PyTorch operators."""
