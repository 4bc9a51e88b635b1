"""`--trace FILE`."""

import re
from pathlib import Path

import pytest

import labcal
from labcal.cli.tracing import tracing
from labcal.core.trace import is_traced
from tests.kit.builders import RUN, overheard, patient_bench, served, world


def sent_to(who, path="trace.txt"):
    return re.findall(rf"^ +\d+\.\d{{6}} {who}\S* ?\S* > (.*)$", Path(path).read_text(encoding="utf-8"), re.MULTILINE)


def test_every_exchange_is_there_in_order_with_any_fault(cli):
    with served("bench.toml", patient_bench({"phase_bits": 2})) as bench:
        meter, source, frames = overheard(bench.mocks.meter), overheard(bench.mocks.source), []
        transfer = bench.mocks.board.transfer
        bench.mocks.board.transfer = lambda cs, sent, count: frames.append(sent) or transfer(cs, sent, count)
        bench.mocks.meter_faults.at = {5: "close"}
        assert cli(*RUN, "--no-guards", "--trace", "trace.txt")[0] == 0
    assert (sent_to("meter"), sent_to("source")) == (list(map(repr, meter)), list(map(repr, source)))
    assert [bytes.fromhex(line.split("  ")[1].strip(" .")) for line in sent_to("array")] == frames
    text = Path("trace.txt").read_text(encoding="utf-8")
    assert len(sent_to("bridge")) >= len(frames)
    assert re.search(r"meter \S+ > 'READ\?'\n.* meter \S+ ! ConnectionError", text)
    assert re.search(r"meter \S+ > '\*IDN\?'\n.* meter \S+ < '.*,.*,.*'", text)


def test_a_users_own_objects_are_traced_by_their_calls(tmp_path):
    bench = world(codes=4)
    with tracing(tmp_path / "trace.txt", "run"):
        cal = labcal.calibrate(bench, bench, guards=False)
    assert sent_to("plug-in", tmp_path / "trace.txt").count("('read_watts',)") == len(cal.readings)
    assert not is_traced()


def test_a_trace_is_added_to_and_no_other_file_is_touched(cli):
    Path("bench.toml").write_text("frequency = 1", encoding="utf-8")
    for _ in range(2):
        assert cli("check", "bench.toml", "--trace", "trace.txt")[0] == 2
    assert Path("trace.txt").read_text(encoding="utf-8").count("# It ended with: 'bench.toml") == 2
    for path, cause in (("bench.toml", "is no trace"), ("no/trace.txt", "cannot write"), (".", "cannot write")):
        code, _, err = cli("check", "bench.toml", "--trace", path)
        assert (code, cause in err) == (2, True)
    assert Path("bench.toml").read_text(encoding="utf-8") == "frequency = 1"


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_ends_the_trace_and_not_the_work(capsys):
    bench = world(codes=4)
    with tracing(Path("/dev/full"), "run"):
        assert labcal.calibrate(bench, bench, guards=False).live.all()
    assert capsys.readouterr().err.count("stops here") == 1
