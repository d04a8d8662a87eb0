"""The public functions that judge methods."""

__all__: list[str] = []
