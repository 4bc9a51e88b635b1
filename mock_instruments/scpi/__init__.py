"""Meters, analysers and a generator that speak SCPI."""
