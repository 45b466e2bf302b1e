"""What every module stands on: constants, dynamics, time, backends, tracing and carried state."""
