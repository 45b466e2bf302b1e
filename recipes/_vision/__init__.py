"""The parts of the recipe `vision`."""
