"""Simulated arrays, and chips, bridges and meters that speak the wire protocols."""
