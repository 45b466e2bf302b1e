"""Structural plasticity: adding and removing neurons and synapses between runs."""
