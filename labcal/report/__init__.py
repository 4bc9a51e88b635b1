"""Pages: the report of a run, the yield, a comparison, and a calibration in a notebook."""
