"""The state of a pickled model: the saved format, and beside it what a file cannot hold."""

import importlib
from dataclasses import replace
from typing import Any

from mnpbridge.data.encoder import Encoder
from mnpbridge.problem.specification import Specification
from mnpbridge.problem.stated import Stated
from mnpbridge.storage import archive, document


def pack_model(spec: Specification, stated: Stated | None) -> dict[str, Any]:
    """It names no class of this package but `Prior`."""
    data = spec.data
    # The index and the persons' labels go in as pandas' own objects.
    packed = document.pack_data(data, with_index=False)
    packed |= document.pack_context(data.encoder.context)
    beside: dict[str, Any] = {
        "index": data.table.index,
        "helpers": data.helpers,
        "stated": stated and vars(stated),
    }
    beside["person_labels"] = None if data.persons is None else data.persons.labels
    return {**archive.HEADER, "data": packed, **document.pack_spec(spec), **beside}


def unpack_model(saved: dict[str, Any]) -> tuple[Specification, Stated | None]:
    """Unlike `load`, it imports the modules that the formula uses."""
    archive.require_known(saved, "pickle")
    saved = document.migrated(saved)
    packed, indexes = saved["data"], (saved["index"], saved.get("person_labels"))
    context = {name: importlib.import_module(path) for name, path in packed["modules"].items()}
    data = document.unpack_data(packed | {"modules": [], "values": []}, {}, *indexes)
    encoder = Encoder(data.encoder.parts, data.encoder.booleans, packed["values"] | context)
    spec = document.unpack_spec(saved, replace(data, encoder=encoder, helpers=saved["helpers"]))
    return spec, saved["stated"] and Stated(**saved["stated"])
