"""What the user should know about the unit and the bench, in plain words."""
