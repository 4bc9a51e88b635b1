"""How to calibrate: the choices that the API, the command line and sequence files share."""

import math
from typing import Literal, Self

from pydantic import Field, model_validator

from labcal.core.envelope import Envelope
from labcal.core.schema import Section
from labcal.core.size import MAX_ELEMENTS
from labcal.core.units import dbm_to_watts

__all__ = ["Method"]


class Method(Section):
    plan: Literal["paper", "optimal", "rev"] = "paper"
    solver: Literal["ml", "least-squares", "closed-form"] = "ml"
    guards: bool = True
    budget: int | None = Field(None, ge=1)
    target_phase_deg: float | None = Field(None, gt=0)
    max_on: int | None = Field(None, ge=2)
    ceiling_dbm: float | None = Field(None, le=300)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.plan != "optimal" and (self.budget or self.target_phase_deg):
            raise ValueError("a budget or a target is for the optimal plan only; choose that plan, or leave them out")
        if self.plan == "optimal" and self.solver != "ml":
            raise ValueError("the paper's solvers need the paper's plan; use solver ml with the optimal plan")
        return self

    @property
    def envelope(self) -> Envelope:
        ceiling_w = math.inf if self.ceiling_dbm is None else dbm_to_watts(self.ceiling_dbm)
        return Envelope(self.max_on or MAX_ELEMENTS, ceiling_w)
