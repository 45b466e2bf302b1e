"""A layer as a recurrence over time, and its forward and backward passes."""
