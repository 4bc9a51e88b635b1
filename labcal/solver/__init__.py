"""From readings to a calibration. `solve.py` picks the model, and `fit.py` is the one loop that fits any of them."""
