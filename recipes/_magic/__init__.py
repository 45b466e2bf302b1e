"""The parts of the recipe `magic`."""
