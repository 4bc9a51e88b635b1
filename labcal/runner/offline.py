"""Solving again with no hardware, from a run folder or a table of readings."""

from pathlib import Path
from typing import Any

from labcal.core.errors import InputError, UndeterminedError
from labcal.core.method import Method
from labcal.core.reading import Reading
from labcal.core.schema import check_model
from labcal.records.files import write_json
from labcal.records.folder import RunFolder
from labcal.records.journal import Journal, read_journal
from labcal.records.readings_table import read_readings_table
from labcal.runner.priors import load_prior, save_prior
from labcal.runner.procedure import Procedure
from labcal.runner.record import Run, conclude, new_result, save_calibration
from labcal.solver.problem import Problem
from labcal.solver.rev import is_rev

__all__ = ["load_source", "solve_source"]


def solve_source(source: Path, out: Path, choices: dict[str, Any], codes: int | None, phase_sense: int | None) -> Run:
    """`choices` override the run's own method. Nothing is written unless there is a table."""
    RunFolder.require_new(out)
    try:
        procedure, readings, earlier = load_source(source, choices, codes, phase_sense)
        calibration = procedure.solve(readings)
    except UndeterminedError as error:
        raise InputError(f"{source}: {error}") from None
    result = new_result(procedure, simulated=earlier.get("simulated", False))
    result |= {"solved_from": str(source), "instruments": earlier.get("instruments", {})}
    result |= {"dry_run": earlier.get("dry_run", False), "dut": earlier.get("dut")}
    result["settings"] = earlier.get("settings", {}) | result["settings"]
    folder = RunFolder.create(out)
    write_json(folder.setup, result)
    save_prior(folder, procedure.prior)
    with Journal(folder.journal, simulated=result["simulated"]) as journal:
        for reading in readings:
            journal.append(reading)
    result |= save_calibration(folder, calibration, simulated=result["simulated"])
    result |= {"outcome": "pass", "exit_code": 0, "readings": len(readings)}
    return Run(out, conclude(folder, result), calibration)


def load_source(
    source: Path, choices: dict[str, Any], codes: int | None, phase_sense: int | None
) -> tuple[Procedure, list[Reading], dict[str, Any]]:
    if source.is_dir() or source.name == RunFolder(source).journal.name:
        folder = RunFolder(source if source.is_dir() else source.parent)
        setup = folder.read_setup()
        if codes not in (None, setup["codes"]):
            raise InputError(f"{source} was measured with {setup['codes']} codes. Leave out --codes.")
        method = check_model(Method, setup["settings"]["method"] | choices, folder.setup)
        procedure = Procedure(
            setup["elements"], setup["codes"], phase_sense or setup["phase_sense"], method, load_prior(folder)
        )
        return procedure, read_journal(folder.journal, setup["elements"], setup["codes"]), setup
    logged = read_readings_table(source, codes)
    if "plan" not in choices and is_rev(Problem.of(logged.readings, logged.elements, logged.codes, 1)):
        choices = {**choices, "plan": "rev"}
    method = check_model(Method, choices, "the command line")
    return Procedure(logged.elements, logged.codes, phase_sense or 1, method), logged.readings, {}
