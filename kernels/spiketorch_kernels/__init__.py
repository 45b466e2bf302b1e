"""The compiler behind spiketorch: traced steps in, kernels out. Not a public interface."""

__version__ = "0.1.0"
