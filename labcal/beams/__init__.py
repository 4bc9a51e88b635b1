"""From a calibration to codebooks, patterns and coverage. No input or output."""
