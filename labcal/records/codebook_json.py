"""Reading codebook.json back, to put its beams on the bench."""

from pathlib import Path

import numpy as np
from pydantic import BaseModel, Field, StrictInt, ValidationError

from labcal.core.calibration import Calibration
from labcal.core.errors import InputError
from labcal.core.numeric import OFF_CODE, Ints, flat_codes
from labcal.records.writing import read_json

__all__ = ["read_beams"]

_NEWEST_VERSION = 2


class _Stored(BaseModel, defer_build=True):
    run_id: str | None = None
    codes: list[list[StrictInt]] = Field(min_length=1)
    gain_codes: list[list[StrictInt]] | None = None


def read_beams(path: Path, run_id: str, cal: Calibration) -> Ints:
    """Beams x elements, as `flat_codes` numbers states. The file must have been made from this run's table."""
    cure = "Write it from this run with labcal codebook."
    if not path.is_file():
        raise InputError(f"There is no codebook at {path}. {cure}")
    if path.suffix.lower() in (".csv", ".h", ".mat", ".npz", ".txt"):
        raise InputError(f"{path} is not JSON, the one format that names its run. Give the codebook.json beside it.")
    try:
        stored = _Stored.model_validate(read_json(path, _NEWEST_VERSION))
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"{path} is no codebook ({problem['loc'][0]}: {problem['msg']}). {cure}") from None
    if stored.run_id != run_id:
        source = "was made from another run's table" if stored.run_id else "does not say which run it was made from"
        raise InputError(f"{path} {source}. {cure}")
    elements, gain_codes, codes = cal.response_by_gain.shape
    gains = stored.gain_codes or [[0] * elements] * len(stored.codes)
    fits = len(gains) == len(stored.codes) and (stored.gain_codes is None) == (cal.gain_table is None)
    for row, gain_row in zip(stored.codes, gains, strict=False):
        on = [(code, gain) for code, gain in zip(row, gain_row, strict=False) if code != OFF_CODE]
        fits = fits and len(row) == len(gain_row) == elements and bool(on)
        fits = fits and all(0 <= code < codes and 0 <= gain < gain_codes for code, gain in on)
        fits = fits and all(OFF_CODE <= gain < gain_codes for gain in gain_row)
    if not fits:
        raise InputError(f"{path} is damaged: its codes are not those of this table. {cure}")
    return flat_codes(np.array(stored.codes), np.array(gains), codes)
