"""The templates of the report and of the C header."""

from importlib.resources import files
from typing import Any

import jinja2


def render(template: str, **values: Any) -> str:
    """In HTML, every value is escaped unless it is marked as safe."""
    environment = jinja2.Environment(
        autoescape=".html" in template,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    return environment.from_string(files(__name__).joinpath(template).read_text(encoding="utf-8")).render(values)
