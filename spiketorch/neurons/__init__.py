"""Neurons and spike sources, one family a file."""
