"""Monte Carlo studies and benchmarks."""
