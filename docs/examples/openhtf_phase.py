"""python openhtf_phase.py SN17 SN18. An exception makes OpenHTF record ERROR, not FAIL."""

import sys
import uuid

import openhtf

import labcal

station = labcal.Station("bench.toml", "production")


@openhtf.PhaseOptions(timeout_s=3600)  # OpenHTF kills a phase after 180 s, unless told otherwise
@openhtf.measures(openhtf.Measurement("verdict").equals("pass"))
def calibrate(test):
    run = station.run(test.test_record.dut_id, f"runs/{uuid.uuid4()}")
    if not run.judged:
        raise labcal.BenchError(run.result.get("message", "The sequence has no limits."))
    test.measurements.verdict = run.outcome
    test.attach_from_file(str(run.folder / "result.json"))


with station:
    passed = [openhtf.Test(calibrate).execute(test_start=lambda serial=serial: serial) for serial in sys.argv[1:]]
sys.exit(not all(passed))
