"""The report as one HTML page that needs no network and runs no script."""

import base64
import struct
from importlib import resources
from typing import Any

import jinja2

from primer_ray.verify.report import summary
from primer_ray.verify.report.gallery import Exhibit
from primer_ray.verify.study import Study

Sections = dict[str, list[Exhibit]]


def _size(png: bytes) -> tuple[int, ...]:
    """Width and height, which a PNG's header holds at a fixed place."""
    return struct.unpack(">II", png[16:24])


def render_page(study: Study, scores: dict[str, Any], by_sample: dict[str, Sections], others: Sections) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "number": summary.number,
        "count": "{:,}".format,
        "base64": lambda content: base64.b64encode(content).decode(),
        "size": _size,
    }
    template = environment.from_string(resources.files(__package__).joinpath("page.html.j2").read_text("utf-8"))
    return template.render(study=study, scores=scores, by_sample=by_sample, others=others, summary=summary)
