"""The container of a saved fit: a zip of one JSON document and NumPy arrays. No pickle."""

import json
import os
import secrets
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from mnpbridge.core.errors import DataError
from mnpbridge.core.types import Array

FORMAT = "mnpbridge.results"
VERSION = 5
HEADER = {"format": FORMAT, "version": VERSION}
_DOCUMENT = "fit.json"


def write(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    """Write beside the target, then rename: a failure leaves an older file whole."""
    target = Path(os.path.realpath(path))
    arrays: list[Array] = []

    def stand_in(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"{type(value).__name__} cannot be saved.")
        arrays.append(value)
        return {"__array__": f"{len(arrays) - 1}.npy"}

    document = json.dumps(HEADER | content, default=stand_in)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {str(target.parent)!r} does not exist.")
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_DOCUMENT, document, zipfile.ZIP_DEFLATED)
                for i, array in enumerate(arrays):
                    with archive.open(f"{i}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The content, with its arrays back in place."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                text = archive.read(_DOCUMENT)
                require_known(json.loads(text), path)

                def restore(item: dict[str, Any]) -> Any:
                    if set(item) != {"__array__"}:
                        return item
                    with archive.open(item["__array__"]) as member:
                        array = np.lib.format.read_array(member, allow_pickle=False)
                        member.read()  # The checksum is tested at the end of a member.
                    return array

                return json.loads(text, object_hook=restore)
        except DataError:
            raise
        except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, EOFError, OSError) as error:
            raise damaged(path, error) from None


def damaged(path: str | os.PathLike[str], cause: object) -> DataError:
    """The error for a file that cannot be understood."""
    return DataError(f"{os.fspath(path)!r} is truncated, damaged or not a saved fit ({cause}).")


def require_known(document: object, path: str | os.PathLike[str]) -> None:
    """Raise unless this release reads the document's format and version."""
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise damaged(path, "it has another format")
    if document.get("version") not in range(1, VERSION + 1):
        raise DataError(
            f"{os.fspath(path)!r} has format version {document.get('version')}, and this mnpbridge "
            f"reads up to version {VERSION}. Upgrade mnpbridge."
        )
