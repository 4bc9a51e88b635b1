"""The names that users choose from, for the command line, the files and the tables that implement them."""

from typing import Literal

__all__ = ["ExportFormat", "LevelUnit", "PlanName", "PowerUnit", "SolverName"]

PlanName = Literal["paper", "optimal", "rev"]
SolverName = Literal["ml", "least-squares", "closed-form"]
ExportFormat = Literal["csv", "json", "c", "registers", "mat", "npz", "touchstone"]
PowerUnit = Literal["dbm", "db", "dbfs", "dbw", "w", "mw", "uw", "nw", "amplitude"]
LevelUnit = Literal["dBm", "dB", "dBFS"]
"""Of a table's level. The last two are relative."""
