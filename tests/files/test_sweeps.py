"""REV sweeps, whose rows name only the element that turns."""

import numpy as np
import pytest
from scipy.io import savemat

import labcal
from tests.kit.folders import kinds_of
from tests.kit.saved import WAYS, aligned, dbm, read, save, swept

pytestmark = pytest.mark.usefixtures("cli")

TRUTH = aligned(codes=16)


def rows_of(fields, header=("element", "code", "power_dbm"), element=int, code=int):
    return [header, *([element(n), code(k), dbm(abs(x) ** 2)] for (n, k), x in np.ndenumerate(fields))]


def assert_are(logged, fields, settings):
    assert [dict(each.setting) for each in logged.readings] == settings
    assert [each.power_w for each in logged.readings] == pytest.approx(abs(fields.ravel()) ** 2, rel=1e-9)


def levels(fields):
    return (20 * np.log10(abs(fields)) + 30).tolist()


FORMS = {
    "rows": rows_of,
    "own names": lambda fields: rows_of(
        fields, ("Channel", "Phase (°)", "P [dBm]"), lambda n: f"CH{n + 1}", lambda k: 22.5 * k
    ),
    "rounded degrees": lambda fields: rows_of(fields, ("ant", "phase", "rx_dbm"), code=lambda k: round(22.5 * k)),
    "a nominal phase too": lambda fields: [
        ["step", "element", "phase_deg", "code", "power_dbm"],
        *([at, n, 22.5 * k, k, power] for at, (n, k, power) in enumerate(rows_of(fields)[1:])),
    ],
    "merged cells": lambda fields: [
        ["element", "deg", "power_dbm"],
        *(["" if k else n, 22.5 * k, power] for n, k, power in rows_of(fields)[1:]),
    ],
    "a row for each element": lambda fields: [
        ["element", *(22.5 * k for k in range(16))],
        *([n, *row] for n, row in enumerate(levels(fields))),
    ],
    "a row for each code": lambda fields: [
        ["code", *(f"el{n + 1} (dBm)" for n in range(4))],
        *([k, *row] for k, row in enumerate(levels(fields.T))),
    ],
}


@pytest.mark.parametrize("rest", [0, "last", 15])
@pytest.mark.parametrize("form", FORMS)
def test_sweeps_show_where_the_others_rest_however_they_are_saved(form, rest):
    fields, settings = swept(TRUTH, rest)
    for way in WAYS:
        assert_are(read(save(FORMS[form](fields), way)).data, fields, settings)


@pytest.mark.parametrize(
    ("variables", "hints"),
    [
        (lambda fields: {"S21": fields * 1e3**0.5}, {}),
        (lambda fields: {"m": fields.T * 1e3**0.5, "fs": 1e6}, {}),
        (lambda fields: {"Pdbm": levels(fields), "phases": 22.5 * np.arange(16)}, {}),
        (lambda fields: {"a": abs(fields.T) ** 2, "b": np.eye(3)}, {"power_column": "a", "unit": "w"}),
    ],
)
def test_a_matlab_matrix_either_way_round(variables, hints):
    fields, settings = swept(TRUTH)
    savemat("data.mat", variables(fields))
    assert_are(read("data.mat", **hints).data, fields, settings)


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"a": np.ones((4, 8)), "b": np.ones((3, 8))}, "a (4 x 8), b (3 x 8)"),
        ({"power": np.ones((4, 8, 3))}, "3 dimensions"),
        ({"f28": {"P": np.ones((4, 8))}, "f29": {"P": np.ones((4, 8))}}, "f28.P (4 x 8), f29.P (4 x 8)"),
        ({"note": "text"}, "no numbers"),
    ],
)
def test_an_unclear_matlab_file_says_what_it_holds(cli, variables, words):
    savemat("data.mat", variables)
    code, _, err = cli("solve", "data.mat", "--out", "out")
    assert (code, words in err) == (2, True)


@pytest.mark.parametrize(("rest", "missing", "sense"), [(0, (), 1), ("last", (5, 31, 40), 1), (0, (), -1)])
def test_sweeps_give_the_truth_within_their_error_bars(cli, rest, missing, sense):
    truth = TRUTH if sense > 0 else TRUTH.conj()
    fields = swept(truth, rest)[0]
    fields.flat[list(missing)] = np.nan
    savemat("data.mat", {"sweeps": fields})
    assert cli("solve", "data.mat", "--out", "out", "--no-report")[0] == 0
    cal = labcal.load("out")
    turned = cal.response / truth
    assert np.abs(np.angle(turned / turned.mean(), deg=True) / cal.relative_phase_sigma_deg).max() < 3
    assert (cal.phase_sense, len(cal.readings), cal.relative_phase_sigma_deg.max() < 8) == (
        sense,
        64 - len(missing),
        True,
    )


def test_a_rest_that_the_sweeps_do_not_show_is_asked_for(cli):
    fields, settings = swept(aligned(codes=64), 0, noise=0.1)
    code, _, err = cli("solve", save(rows_of(fields)), "--out", "out")
    assert (code, "--rest 0" in err, "--rest last" in err) == (2, True, True)
    assert_are(read("data.csv", rest=0).data, fields, settings)


def test_a_rest_that_the_sweeps_contradict_is_a_misfit_for_good(cli):
    save(rows_of(swept(TRUTH, "last")[0]))
    assert "try --rest last" in " ".join(
        cli("solve", "data.csv", "--rest", "0", "--out", "out", "--no-report")[1].split()
    )
    cli("solve", "out", "--out", "again", "--no-report")
    assert kinds_of("out")[0] == kinds_of("again")[0] == "misfit"


def test_a_rest_is_written_as_the_file_writes_its_codes():
    fields, settings = swept(TRUTH, 2)
    assert_are(read(save(rows_of(fields, code=lambda k: 8 * k)), rest=16).data, fields, settings)


def test_sweeps_from_0_to_360_have_one_code_fewer_than_columns_and_a_short_one_is_questioned():
    fields = swept(TRUTH)[0]
    savemat("data.mat", {"P_dBm": levels(fields[:, [*range(16), 0]])})
    assert read("data.mat").data.codes == 16
    with pytest.raises(labcal.InputError, match="15 codes"):
        read(save(rows_of(fields[:, :15])))
