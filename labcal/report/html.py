"""Templates, in which every value is escaped."""

from base64 import b64encode
from typing import TYPE_CHECKING, Any, NamedTuple

from jinja2 import Environment, PackageLoader

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Picture", "render"]


class Picture(NamedTuple):
    title: str
    caption: str
    figure: "Figure"


def _data_url(figure: "Figure") -> str:
    from labcal.report.plots.canvas import png  # matplotlib is slow to load, and not every page needs it

    return "data:image/png;base64," + b64encode(png(figure)).decode()


def render(template: str, **values: Any) -> str:
    environment = Environment(loader=PackageLoader("labcal.report", "templates"), autoescape=True, trim_blocks=True)
    environment.filters["png"] = _data_url
    return environment.get_template(template).render(values)
