class DataError(OSError):
    """A data file is missing, damaged or not the one asked for."""
