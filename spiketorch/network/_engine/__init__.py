"""Plans a network, lowers it for the compiler, and runs it, fused or in plain PyTorch."""
