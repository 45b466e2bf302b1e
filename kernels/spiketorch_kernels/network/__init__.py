"""A network as one list of phases, which every back end prints."""
