"""What earlier units say about a design, and its copy in a run folder."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from labcal.core.calibration import Calibration
from labcal.core.errors import InputError
from labcal.records.files import read_json, write_json
from labcal.records.folder import RunFolder
from labcal.solver.structure import Prior

__all__ = ["load_prior", "prior_from", "save_prior"]


def prior_from(units: Sequence[Calibration]) -> Prior | None:
    if not units:
        return None
    if len({(unit.response.shape, unit.phase_sense) for unit in units}) > 1 or any(u.inferred.all() for u in units):
        raise InputError(
            "The earlier runs must be of one size and phase sense, and not REV runs. Leave the others out."
        )
    return Prior.from_units([unit.response for unit in units], units[0].phase_sense)


def save_prior(folder: RunFolder, prior: Prior | None) -> None:
    """So that the run can be resumed or solved again when the earlier folders are gone."""
    if prior:
        tables = {"typical": prior.typical.view(float), "own": prior.own, "shared": prior.shared}
        stored: dict[str, Any] = {name: table.tolist() for name, table in tables.items()}
        write_json(
            folder.path / "prior.json", {"format_version": 1, "width": prior.width, "units": prior.units, **stored}
        )


def load_prior(folder: RunFolder) -> Prior | None:
    if not (path := folder.path / "prior.json").exists():
        return None
    data = read_json(path, 1)
    typical, own, shared = (np.array(data[name], float) for name in ("typical", "own", "shared"))
    return Prior(typical.view(complex), own, shared, data["width"], data["units"])
