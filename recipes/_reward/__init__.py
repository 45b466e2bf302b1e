"""The parts of the recipe `reward`."""
