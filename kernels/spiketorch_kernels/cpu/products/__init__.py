"""Products of weights with spikes: event by event, or with a delay on each synapse."""
