"""The names that users choose from, for the command line, the files and the tables that implement them."""

from typing import Literal

__all__ = ["ExportFormat", "PlanName", "SolverName"]

PlanName = Literal["paper", "optimal", "rev"]
SolverName = Literal["ml", "least-squares", "closed-form"]
ExportFormat = Literal["csv", "json", "c", "registers", "mat", "npz", "touchstone"]
