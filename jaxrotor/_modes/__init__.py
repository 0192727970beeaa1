"""Modes."""

__all__: list[str] = []
