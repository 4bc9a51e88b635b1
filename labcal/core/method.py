"""How to calibrate: the choices that the API, the command line and sequence files share."""

import math
from dataclasses import dataclass

from labcal.core.choices import PlanName, SolverName
from labcal.core.envelope import Envelope
from labcal.core.size import MAX_ELEMENTS
from labcal.core.units import dbm_to_watts

__all__ = ["Method"]


@dataclass(frozen=True)
class Method:
    plan: PlanName = "paper"
    solver: SolverName = "ml"
    guards: bool = True
    budget: int | None = None
    target_phase_deg: float | None = None
    max_on: int | None = None
    ceiling_dbm: float | None = None
    gains: bool = False

    @property
    def envelope(self) -> Envelope:
        ceiling_w = math.inf if self.ceiling_dbm is None else dbm_to_watts(self.ceiling_dbm)
        return Envelope(self.max_on or MAX_ELEMENTS, ceiling_w)
