"""Has the API reference show the `>>>` lines of a docstring as code."""

from typing import Any

import griffe


class ExamplesAsCode(griffe.Extension):
    """Griffe reads a section named `Example` as prose, and only `Examples` as code."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
