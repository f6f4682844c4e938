"""The constructors' options that concern the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mnpbridge.core import checks
from mnpbridge.data import ranks
from mnpbridge.data.r_objects import from_r


@dataclass(frozen=True)
class Options:
    """As the user gave them. Each is checked where it is used."""

    base: Any = None
    freq_weights: Any = None
    weights: Any = None
    missing: str = "drop"
    panel: Any = None
    random: Any = None
    random_cov: str = "diagonal"
    alternatives: Any = None
    absent: Any = None
    outside: Any = None
    response: str = "choice"
    time: Any = None
    dynamic: Any = None

    @classmethod
    def among(cls, options: Mapping[str, Any]) -> "Options":
        """Pick them out of all the options."""
        found = cls(**{x: from_r(options[x]) for x in cls.__dataclass_fields__ if x in options})
        checks.one_of("response", found.response, ("choice", "count", *ranks.KINDS))
        return found
