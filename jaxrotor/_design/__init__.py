"""Design."""

__all__: list[str] = []
