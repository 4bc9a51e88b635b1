"""A record as JUnit XML."""

import re
from xml.etree.ElementTree import Element, SubElement, tostring

from labcal.judge.continuity import UNCHECKED
from labcal.judge.verdict import Outcome
from labcal.records.record import Record

__all__ = ["junit_xml"]

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def junit_xml(record: Record) -> str:
    """A case for the run itself, and one for each limit. Whatever was not judged is skipped, and so is no pass."""
    unit = ("SIMULATED " if record.simulated else "") + (record.dut or "unit")
    suite = Element("testsuite", name=unit, timestamp=record.started[:19])
    properties = SubElement(suite, "properties")
    for name in ("dut", "station", "operator", "simulated", "outcome", "id", "judged", "sequence_name"):
        SubElement(properties, "property", name=name, value=str(getattr(record, name)))
    run = SubElement(suite, "testcase", classname=unit, name="calibration")
    if record.outcome in (Outcome.ERROR, Outcome.ABORTED):
        SubElement(run, "error", message=record.message or record.outcome)
    elif not record.judged:
        SubElement(run, "skipped", message=f"{record.headline}: no limits were set")
    if not record.is_one_unit:
        case = SubElement(suite, "testcase", classname=unit, name="the same unit after a resume")
        SubElement(case, "skipped", message=UNCHECKED.message)
    if record.findings:
        SubElement(run, "system-out").text = "\n".join(f"{each.kind}: {each.message}" for each in record.findings)
    for limit in record.limits:
        case = SubElement(suite, "testcase", classname=unit, name=f"{limit.name} at {limit.frequency_hz:g} Hz")
        text = f"{limit.figures}, limit {limit.limit:g}: {limit.state}"
        if not limit.passed:
            SubElement(case, "failure" if limit.failed else "skipped", message=text)
        SubElement(case, "system-out").text = text
    for name, path in (
        ("tests", "testcase"),
        ("failures", "*/failure"),
        ("errors", "*/error"),
        ("skipped", "*/skipped"),
    ):
        suite.set(name, str(len(suite.findall(path))))
    root = Element("testsuites")
    root.append(suite)
    return '<?xml version="1.0" encoding="utf-8"?>\n' + _NOT_XML.sub("\ufffd", tostring(root, "unicode")) + "\n"
