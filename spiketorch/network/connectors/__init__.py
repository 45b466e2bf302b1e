"""Which pairs of neurons a projection joins."""
