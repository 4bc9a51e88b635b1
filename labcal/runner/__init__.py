"""The sequencer, and the one way to run that `calibrate`, `Station` and the commands share."""
