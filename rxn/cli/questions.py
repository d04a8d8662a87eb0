"""The commands that answer a question: `sweep`, `mean`, `probability` and `sensitivity`."""

from collections.abc import Callable

COMMANDS: list[Callable[..., None]] = []
