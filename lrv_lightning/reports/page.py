"""Self-contained HTML. Everything from a user is escaped, and pictures are inline."""

import base64
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from lrv_lightning.files import write_whole
from lrv_lightning.reports.evidence import PAGE


@dataclass(frozen=True)
class Picture:
    """A picture is a figure as a PNG file, with its size in pixels."""

    png: bytes
    width: int
    height: int

    @property
    def data_url(self) -> str:
        return f"data:image/png;base64,{base64.b64encode(self.png).decode()}"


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


def rendered(figure: Figure) -> Picture:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    content = io.BytesIO()
    image.save(content, "png", compress_level=3)
    return Picture(content.getvalue(), image.width, image.height)


def write_page(template: str, folder: Path, **context: Any) -> None:
    write_whole(folder / PAGE, _TEMPLATES.get_template(template).render(context))
