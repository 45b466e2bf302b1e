"""Expression graphs: tracing, derivatives, constants and the building of source text."""
