"""What the fit learns between its steps: the noise, the terms, the shifters' spread, and the outliers."""
