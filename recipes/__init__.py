"""Runnable experiments, one a file; `spiketorch --help` lists them."""
