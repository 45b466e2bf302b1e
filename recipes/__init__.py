"""Runnable experiments, each a file or a folder; `spiketorch --help` lists them."""
