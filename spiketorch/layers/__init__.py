"""Modules over sequences, and the state that they carry from call to call."""
