"""The parts of the recipe `bayesian-wta`."""
