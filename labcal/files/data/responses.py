"""A table of gain and phase that was measured some other way, as with a VNA."""

from dataclasses import dataclass

import numpy as np

from labcal.core.numeric import TINY, Bools, Complexes, Floats
from labcal.core.size import MAX_STATES
from labcal.files.data.fields import Fields
from labcal.files.data.sheet import Sheet
from labcal.files.data.states import States

__all__ = ["OWN_COLUMNS", "Responses", "read_responses", "still_share"]

_SIGMAS = ("gain_sigma_db", "phase_sigma_deg", "relative_phase_sigma_deg")
OWN_COLUMNS = (*_SIGMAS, "dead", "inferred")
"""What labcal's own calibration.csv has beside the table. They are kept."""
_REPEATS_AGREE = 0.01
"""Of the rms amplitude, from the mean: two rows may differ by about 1° or 0.17 dB."""


@dataclass(frozen=True, eq=False)
class Responses:
    """Each is elements x codes."""

    response: Complexes
    sigmas: tuple[Floats, ...]
    """Of gain, phase and relative phase; zero where the file gives none."""
    dead: Bools
    inferred: Bools


def still_share(states: States, fields: Fields) -> float:
    """The share of a typical element's power that does not turn with its code: near 0 for a shifter on its own."""
    count = np.bincount(states.element)
    real, imaginary, power = (
        np.bincount(states.element, part) / count
        for part in (fields.values.real, fields.values.imag, np.abs(fields.values) ** 2)
    )
    return float(np.median((real**2 + imaginary**2) / (power + TINY)))


def read_responses(sheet: Sheet, states: States, fields: Fields) -> Responses:
    """A state that is given more than once, as at 0° and 360°, has the mean of its rows."""
    shape, state = (states.elements, states.codes), states.element * states.codes + states.code
    if states.elements * states.codes > MAX_STATES or states.codes < 2:
        raise sheet.refusal(f"a table needs 2 codes or more, and may have {MAX_STATES} states. Check its columns.")
    count = np.bincount(state, minlength=states.elements * states.codes)
    if not count.all():
        element, code = divmod(int(count.argmin()), states.codes)
        more = f", nor for {missing - 1} more states" if (missing := (count == 0).sum()) > 1 else ""
        raise sheet.refusal(f"there is no row for element {element}, code {code}, counted from 0{more}. Add it.")

    def mean(values: Floats) -> Floats:
        return (np.bincount(state, values) / count).reshape(shape)

    def own(name: str) -> Floats:
        return mean(np.abs(sheet.numbers(name)).clip(max=1 / TINY)) if name in sheet.cells else np.zeros(shape)

    response = mean(fields.values.real) + 1j * mean(fields.values.imag)
    if not response.any():
        raise sheet.refusal("every gain is zero. Check its columns.")
    _require_repeats_to_agree(sheet, states, fields.values, response)
    if count.max() > 1:
        sheet.assume("A state with several rows has their mean.")
    gain_db, phase_deg, relative_deg = map(own, _SIGMAS)
    sigmas = gain_db, phase_deg, relative_deg if _SIGMAS[2] in sheet.cells else phase_deg
    return Responses(response, sigmas, own("dead") > 0, own("inferred") > 0)


def _require_repeats_to_agree(sheet: Sheet, states: States, values: Complexes, response: Complexes) -> None:
    apart = np.abs(values - response[states.element, states.code])
    if apart.max() <= _REPEATS_AGREE * np.sqrt(np.mean(np.abs(response) ** 2)):
        return
    element, code = states.element[apart.argmax()], states.code[apart.argmax()]
    rows = np.flatnonzero((states.element == element) & (states.code == code)).tolist()
    others = [name for name, cells in sheet.cells.items() if len({cells[row] for row in rows}) > 1]
    labels = sorted(set(others) - set(states.columns), key=lambda name: len(set(sheet.cells[name])))
    cure = "Keep one."
    if labels and len(set(sheet.cells[labels[0]])) <= len(rows):
        title = sheet.shown(labels[0])
        cure = f'They differ in {title}. Choose with --where "{title}=VALUE", or give --split "{title}".'
    raise sheet.refusal(f"element {element}, code {code} is given twice or more, with different values. {cure}")
