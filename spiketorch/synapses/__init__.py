"""Synapses: from arriving weight to a jump, a current and a conductance."""
