"""The commands that judge methods: `bench`, `compare` and `distribution`."""

from collections.abc import Callable

COMMANDS: list[Callable[..., None]] = []
