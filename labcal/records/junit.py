"""A result as JUnit XML."""

import re
from typing import Any
from xml.etree import ElementTree

__all__ = ["junit_xml"]

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def junit_xml(result: dict[str, Any]) -> str:
    """A case for each limit, and one for the run itself."""
    unit = ("SIMULATED " if result["simulated"] else "") + (result.get("dut") or "unit")
    broken = result["outcome"] not in ("pass", "fail")
    suite = ElementTree.Element("testsuite", name=unit, timestamp=result["started"][:19])
    properties = ElementTree.SubElement(suite, "properties")
    for name in ("dut", "station", "operator", "simulated", "outcome", "id"):
        ElementTree.SubElement(properties, "property", name=name, value=str(result.get(name)))
    run = ElementTree.SubElement(suite, "testcase", classname=unit, name="calibration")
    if broken:
        ElementTree.SubElement(run, "error", message=result["message"])
    for limit in [] if broken else result["limits"]:
        case = ElementTree.SubElement(
            suite, "testcase", classname=unit, name=f"{limit['name']} at {limit['frequency_hz']:g} Hz"
        )
        text = "{value:.4g} ± {uncertainty:.2g}, limit {limit:g}".format(**limit) + ", marginal" * limit["marginal"]
        if not limit["passed"]:
            ElementTree.SubElement(case, "failure", message=text)
        ElementTree.SubElement(case, "system-out").text = text
    for name, path in (("tests", "testcase"), ("failures", "*/failure"), ("errors", "*/error")):
        suite.set(name, str(len(suite.findall(path))))
    root = ElementTree.Element("testsuites")
    root.append(suite)
    return (
        '<?xml version="1.0" encoding="utf-8"?>\n'
        + _NOT_XML.sub("\ufffd", ElementTree.tostring(root, "unicode"))
        + "\n"
    )
