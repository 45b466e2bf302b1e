"""The parts of the recipe `neurogenesis`."""
