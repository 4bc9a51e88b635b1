"""The names that users choose from, for the command line, the files and the tables that implement them."""

from typing import Literal

__all__ = ["SIDELOBES_DB", "ExportFormat", "LevelUnit", "PlanName", "PowerUnit", "SolverName"]

PlanName = Literal["paper", "optimal", "rev"]
SolverName = Literal["ml", "least-squares", "closed-form"]
ExportFormat = Literal["csv", "json", "c", "registers", "mat", "npz", "touchstone", "lut", "phaser"]
SIDELOBES_DB = 10, 60
"""The least and the most of a taper. Equal amplitudes give 13 dB, and no table is good enough for over 60."""
PowerUnit = Literal["dbm", "db", "dbfs", "dbw", "w", "mw", "uw", "nw", "amplitude"]
LevelUnit = Literal["dBm", "dB", "dBFS"]
"""Of a table's level. The last two are relative."""
