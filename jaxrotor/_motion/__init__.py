"""Motion."""

__all__: list[str] = []
