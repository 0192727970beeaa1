"""What the commands print."""

import json
import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from .. import AbstractSystem

_VERSION = 1


def geometry_of(system: AbstractSystem) -> dict[str, float]:
    return {name: float(getattr(system, name)) for name in ("spring_length", "radius", "spacing")}


def geometry_line(system: AbstractSystem) -> str:
    return "l = {spring_length:g}, r = {radius:g}, a = {spacing:g}".format(**geometry_of(system))


def print_json(command: str, fields: dict[str, Any]) -> None:
    """Strict JSON, in which a number that is not finite is null."""

    def plain(leaf: Any) -> Any:
        value = np.asarray(leaf).tolist() if isinstance(leaf, jax.Array | np.ndarray) else leaf
        if isinstance(value, dict):
            return {name: plain(entry) for name, entry in value.items()}
        if isinstance(value, list):
            return [plain(entry) for entry in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    document = {"format": f"jaxrotor {command} report", "version": _VERSION, **fields}
    print(json.dumps(plain(document), indent=2, allow_nan=False))


def print_table(rows: Iterable[Sequence[object]]) -> None:
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  " + "   ".join(map(str.ljust, row, widths)).rstrip())
