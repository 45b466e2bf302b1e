"""The parts of the recipe `dvdt`."""
