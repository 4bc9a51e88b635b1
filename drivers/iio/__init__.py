"""Instruments behind an IIOD server: ADAR1000s, the Phaser's LO, and the Pluto."""
