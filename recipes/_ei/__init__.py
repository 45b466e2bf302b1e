"""The parts of the recipe `ei-balance`."""
