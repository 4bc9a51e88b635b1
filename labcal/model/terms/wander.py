"""Wander: each element moves on its own over the run.

ln(factor on element n) = (g_n + j·w_n)·u + j·Σ_i b_ni·sin((i - ½)·π·u)

u       the share of the run that is still to come, so that the factor is 1 at its end
w, g    a steady change of phase, and of gain
b       an erratic change of phase. With widths that fall as 1 / (i - ½), these sines make up a random walk.
"""

import numpy as np
from scipy import sparse

from labcal.core.numeric import Complexes, Floats
from labcal.model.log import Log
from labcal.model.term import AddedTerm, Part, Stage, for_each_element

__all__ = ["Wander"]

_PLAUSIBLE_RAD, _PLAUSIBLE_NEPERS = np.radians(3), 0.02
"""Over the run: what a warming cable or a settling mount might do."""
_ERRATIC_VALUES, _LEAST_SINES, _MOST_SINES = 96, 2, 10
"""About this many values are spent on erratic wander. The guards of a large array could not fix more of them."""


class Wander(AddedTerm):
    kind, stage = "wander", Stage.ELEMENTS

    def __init__(self, elements: int) -> None:
        self._orders = np.arange(np.clip(_ERRATIC_VALUES // elements, _LEAST_SINES, _MOST_SINES)) + 0.5
        walk = np.tile(np.sqrt(2) / (np.pi * self._orders), elements)
        super().__init__(
            Part("steady phase", elements, _PLAUSIBLE_RAD),
            Part("steady gain", elements, _PLAUSIBLE_NEPERS),
            Part("erratic phase", len(walk), _PLAUSIBLE_RAD / 2 * walk),
        )

    def over_the_run(self, values: Floats) -> Complexes:
        """Each element's complex change, from the end back to the start."""
        phase, gain, erratic = np.split(values, np.cumsum([part.size for part in self.parts[:-1]]))
        return np.asarray(gain + 1j * (phase + erratic.reshape(len(phase), -1) @ np.sin(np.pi * self._orders)))

    def unresolved(self, widths: Floats) -> float:
        """The variance of phase that the missing sines of a random walk hold, Σ b_i²/2 over all later i.

        With b_i = B / (i - ½), that is about B² over twice the number of sines that there are.
        """
        return float((widths[-1] * self._orders[-1]) ** 2 / (2 * len(self._orders)))

    def basis(self, log: Log) -> sparse.csr_array:
        to_come = 1 - log.progress[log.row, None]
        shapes = 1j * to_come, to_come + 0j, 1j * np.sin(np.pi * self._orders * to_come)
        return sparse.hstack([for_each_element(log, shape) for shape in shapes], format="csr")
