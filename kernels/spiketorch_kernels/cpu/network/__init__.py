"""A whole network as one event-driven CPU kernel."""
