"""Self-contained HTML. Everything from a user is escaped, and pictures are inline."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from lrv_lightning.files import write_whole
from lrv_lightning.reports.evidence import PAGE


def _as_data_url(pixels: np.ndarray) -> str:
    content = io.BytesIO()
    Image.fromarray(pixels).save(content, "png", compress_level=3)
    return f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"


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
_TEMPLATES.filters["inline"] = _as_data_url


def rendered(figure: Figure) -> np.ndarray:
    """Returns the pixels of a figure, as (height, width, 3)."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


def write_page(template: str, folder: Path, **context: Any) -> None:
    write_whole(folder / PAGE, _TEMPLATES.get_template(template).render(context))
