"""python openhtf_phase.py SN17 SN18. An exception makes OpenHTF record ERROR, not FAIL."""

import sys
import uuid

import openhtf

import labcal

station = labcal.Station("bench.toml", "production")


@openhtf.measures(openhtf.Measurement("verdict").equals("pass"))
def calibrate(test):
    run = station.run(test.test_record.dut_id, f"runs/{uuid.uuid4()}")
    if run.outcome not in ("pass", "fail"):
        raise labcal.BenchError(run.result["message"])
    test.measurements.verdict = run.outcome
    test.attach_from_file(str(run.folder / "result.json"))


with station:
    passed = [openhtf.Test(calibrate).execute(test_start=lambda serial=serial: serial) for serial in sys.argv[1:]]
sys.exit(not all(passed))
