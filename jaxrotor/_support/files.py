"""Files that are written whole or not at all, and versioned JSON documents."""

import contextlib
import json
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]


def writable_path(path: PathLike) -> Path:
    """`path`, after checking what can be checked before a long run that ends by writing to it."""
    target = Path(path).expanduser()
    folder = target.resolve().parent
    if target.is_dir():
        raise ValueError(f"cannot write {target}: it is a folder")
    if not folder.is_dir():
        raise ValueError(f"cannot write {target}: the folder {target.parent} does not exist")
    if not os.access(folder, os.W_OK):
        raise ValueError(f"cannot write {target}: the folder {target.parent} is read-only")
    return target


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch file with the same suffix, which takes the place of `path` if all goes well."""
    target = writable_path(path).resolve()
    scratch = target.with_name(f".{secrets.token_hex(6)}.partial{target.suffix}")
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def dump_document(kind: str, version: int, fields: dict[str, Any]) -> str:
    """JSON with one line for each field. Python writes floats so that they read back exactly."""
    document = {"format": kind, "version": version, **fields}
    lines = [f"  {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in document.items()]
    return "{\n" + ",\n".join(lines) + "\n}\n"


def parse_document(path: PathLike, data: bytes, kind: str, newest: int) -> dict[str, Any]:
    """The fields of a document, after checking that it is of this kind and a known version."""
    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is truncated, damaged or not JSON ({error})") from None
    if not isinstance(document, dict) or document.get("format") != kind:
        raise ValueError(f'{path} is not a {kind} file: it lacks "format": "{kind}"')
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is damaged: its format version is {version!r}")
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, newer than the {newest} that this jaxrotor "
            "reads; upgrade jaxrotor"
        )
    return document
