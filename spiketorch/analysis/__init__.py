"""Measuring and adjusting what a model does: activity, calibration and operations."""
