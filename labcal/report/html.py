"""Templates, in which every value is escaped."""

from base64 import b64encode
from typing import Any

from jinja2 import Environment, PackageLoader

__all__ = ["render"]


def render(template: str, **values: Any) -> str:
    environment = Environment(loader=PackageLoader("labcal.report", "."), autoescape=True, trim_blocks=True)
    environment.filters["png"] = lambda data: "data:image/png;base64," + b64encode(data).decode()
    return environment.get_template(template).render(values)
