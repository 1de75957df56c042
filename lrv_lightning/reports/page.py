"""Self-contained HTML. Everything from a user is escaped, and pictures are inline."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from lrv_lightning.files import write_whole
from lrv_lightning.reports.evidence import PAGE

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("lrv_lightning.reports"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["sci"] = "{:.2e}".format
_TEMPLATES.filters["plain"] = "{:.6g}".format
_TEMPLATES.filters["count"] = "{:,}".format
_TEMPLATES.filters["inline"] = lambda png: f"data:image/png;base64,{base64.b64encode(png).decode()}"


def as_png(figure: Figure) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", metadata={"Software": None})
    return content.getvalue()


def write_page(template: str, folder: Path, **context: Any) -> None:
    write_whole(folder / PAGE, _TEMPLATES.get_template(template).render(context))
