"""Buses, the register-map array and its chip profiles, meters and sources."""
