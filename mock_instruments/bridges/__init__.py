"""What lies between the computer and a chip or an instrument."""
