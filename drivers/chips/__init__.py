"""An array of chips driven by a profile."""
