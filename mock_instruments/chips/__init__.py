"""Register-level beamformers, and the board that they sit on."""
