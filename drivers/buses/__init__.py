"""Links that carry SPI frames."""
