"""A module for each command, named after it, whose `main` takes the arguments and returns the exit code."""
