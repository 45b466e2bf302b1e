"""The network engine in Triton."""
