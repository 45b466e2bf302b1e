"""Runs a neuron over a whole sequence, by a fused scan or step by step."""
