"""The parts of the recipe `srm`."""
