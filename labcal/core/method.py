"""How to calibrate: the choices that the API, the command line and sequence files share."""

from typing import Literal

from labcal.core.schema import Section

__all__ = ["Method"]


class Method(Section):
    plan: Literal["paper", "rev"] = "paper"
    solver: Literal["ml", "least-squares", "closed-form"] = "ml"
    guards: bool = True
