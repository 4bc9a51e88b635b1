"""From readings to a calibration. No input or output."""
