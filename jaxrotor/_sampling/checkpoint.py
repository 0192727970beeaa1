"""The state of an unfinished ensemble, as a file."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from .._support.files import PathLike, dump_document, parse_document, writable_path, write_text
from .moments import Moments, Tally
from .workers import from_first_process

_FORMAT = "jaxrotor checkpoint"
_VERSION = 1
_FIELDS = ("settings", "chains_done", "tally")


def write_checkpoint(path: PathLike, settings: dict[str, Any], done: int, tally: Tally) -> None:
    # Hexadecimal floats are exact and, unlike JSON's numbers, can be infinite.
    numbers = {
        name: [[value.hex() for value in np.ravel(field).tolist()] for field in moments]
        for name, moments in tally.items()
    }
    fields = dict(zip(_FIELDS, (settings, done, numbers), strict=True))
    write_text(path, dump_document(_FORMAT, _VERSION, fields | {"sha256": _checksum(fields)}))


def read_checkpoint(path: PathLike, settings: dict[str, Any], empty: Tally) -> tuple[int, Tally]:
    """The number of chains done and their tally; none, if there is no file yet."""

    def read() -> bytes:
        target = writable_path(path)
        return b"+" + Path(target).read_bytes() if target.exists() else b""

    data = from_first_process(read)
    if not data:
        return 0, empty
    document = parse_document(path, data[1:], _FORMAT, _VERSION)
    if document.get("sha256") != _checksum({name: document.get(name) for name in _FIELDS}):
        raise ValueError(f"{path} is damaged: its checksum is wrong; delete it to start again")
    saved = document["settings"]
    changes = [
        f"{name} is {saved.get(name)} there and {value} here"
        for name, value in settings.items()
        if saved.get(name) != value
    ]
    if changes:
        raise ValueError(
            f"{path} is from a run with other settings ({'; '.join(changes)}); "
            "restore them, or use another checkpoint file"
        )

    def restore(name: str) -> Moments:
        fields = [list(map(float.fromhex, field)) for field in document["tally"][name]]
        return Moments(*np.reshape(fields, np.shape(empty[name])))

    return document["chains_done"], {name: restore(name) for name in empty}


def _checksum(fields: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()
