"""The public function that reads stored results."""

__all__: list[str] = []
