"""`spiketorch sweep`: one recipe over many settings. The command is the only public part."""
