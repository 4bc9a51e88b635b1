from pathlib import Path

import pytest

import labcal
from labcal.bench.file import load_bench
from tests.kit.builders import BENCH
from tests.kit.folders import result_of


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("settle", "setle", "array: unknown key 'setle': did you mean 'settle'?"),
        ("10 GHz", "10 GHs", "frequency: '10 GHs' is not understood"),
        ("10 GHz", "10,250 GHz", "thousands or decimals"),
        ('port = "no-such-port"', "", "array.bus.port"),
        ('"serprog"', "“serprog”", "straight quotes"),
        ("adar1000", "adar100", "Use adar1000"),
        ("= 3", "= true", "takes a number"),
    ],
)
def test_bench_file_errors_name_file_key_and_cure(cli, old, new, words):
    Path("my.toml").write_text(BENCH.replace(old, new), encoding="utf-8")
    code, _, err = cli("run", "my.toml", "--out", "run")
    assert (code, Path("run").exists()) == (2, False)
    assert "my.toml" in err
    assert words in err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_bench_file_as_windows_saves_it(cli, encoding):
    text = "# 20 °C\n" + BENCH.replace("10 GHz", "10,5 ghz").replace("[meter]", "[Meter]").replace("serp", "SERP")
    Path("bench.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert cli("run", "bench.toml", "--out", "run", "--dry-run", "--no-report")[0] == 0
    assert result_of("run")["settings"]["bench"]["frequency"] == 10.5e9


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"10 GHz"', "10", 'frequency is 10 Hz, since a bare number is in Hz. Did you mean "10 GHz"?'),
        ('"10 GHz"', "2450", '"2450 MHz"'),
        ('"10 GHz"', '"28e9 GHz"', '"28 GHz"'),
        ("[meter]", "[meter]\nfrequency = 2.2", "meter.frequency is 2.2 Hz"),
        ("[meter]", "[simulation]\ntable_frequency = 28\n[meter]", '"28 GHz"'),
        ("[meter]", "clock = 1\n[meter]", '"1 MHz"'),
        ('"1 ms"', "100", '"100 ms"'),
        (
            "[meter]",
            "[geometry]\npositions = [[0, 0], [14, 0], [28, 0], [42, 0]]\n[meter]",
            '467 wavelengths. A bare number is in metres. Did you mean "14 mm"?',
        ),
        ("[meter]", '[geometry]\npositions = [[0, 0], ["14 mm", 0], ["28 mm", 0], [42, 0]]\n[meter]', "wavelengths"),
        ("[meter]", "[geometry]\nspacing = 1.4\n[meter]", '"1.4 cm"'),
        ("[meter]", "[geometry]\nspacing = 0.5\n[meter]", "spacing_wavelengths = 0.5"),
        ("[meter]", "[geometry]\nspacing_wavelengths = 14\n[meter]", 'Did you mean spacing = "14 mm"?'),
        ("[meter]", '[geometry]\nspacing = "0.014 mm"\n[meter]', '"14 mm"'),
        ("[meter]", "[geometry]\ncolumns = 2\nrow_spacing = 1.4\n[meter]", '"1.4 cm"'),
        ("[meter]", "[geometry]\nprobe_distance = 300\n[meter]", '"300 mm"'),
        (
            "[array.bus]",
            "map = [{chip = 0, channel = 0, x = 0}, {chip = 0, channel = 1, x = 14}]\n[array.bus]",
            '"14 mm"',
        ),
        ("[array.bus]", "phase_sense = true\n[array.bus]", "takes a number"),
        ("[array.bus]", "chips = [{address = true}]\n[array.bus]", "takes a number"),
        ("[meter]", '[simulation]\ntable = "none.csv"\n[meter]', "cannot read"),
    ],
)
def test_what_cannot_be_meant_is_refused_with_the_likely_meaning(cli, old, new, words):
    Path("bench.toml").write_text(BENCH.replace(old, new), encoding="utf-8")
    code, _, err = cli("run", "bench.toml", "--out", "run", "--dry-run", "--no-report")
    assert (code, Path("run").exists(), "resume" in err) == (2, False, False)
    assert words in err


@pytest.mark.parametrize(
    "geometry",
    [
        "spacing_wavelengths = 8",
        'spacing = "400 mm"',
        'positions = [[0, 0], [0, 0], ["14 mm", 0], ["14 mm", 0]]',
        "positions = [[0, 0], [0.014, 0], [2, 0], [2.014, 0]]",
    ],
)
def test_sparse_and_dual_polarised_arrays_are_plausible(tmp_path, geometry):
    (tmp_path / "bench.toml").write_text(f"{BENCH}[geometry]\n{geometry}", encoding="utf-8")
    assert len(load_bench(tmp_path / "bench.toml").resolve_geometry(4).positions) == 4


@pytest.mark.parametrize("line", ["{}=1", "[{}]", "x = {{ {} = 1 }}"])
@pytest.mark.parametrize("part", ["a", ' "a.\\"b" ', "'a'"])
def test_a_key_of_very_many_parts_is_refused_before_it_is_parsed(tmp_path, line, part):
    (tmp_path / "bench.toml").write_text("\n" + line.format(".".join([part] * 40)), encoding="utf-8")
    with pytest.raises(labcal.InputError, match="line 2: a key has more than 32 dotted parts"):
        load_bench(tmp_path / "bench.toml")


def test_a_simulation_without_noise_can_be_recorded_and_opened_again(cli):
    Path("bench.toml").write_text(BENCH + "[simulation]\nsnr_db = inf", encoding="utf-8")
    assert cli("run", "bench.toml", "--out", "run", "--dry-run", "--no-report")[0] == cli("verify", "run")[0] == 0
