"""The public functions that answer a question with an error bar."""

__all__: list[str] = []
