"""The inner names by which older pickles know classes that have moved, or are gone."""

import sys
from types import ModuleType
from typing import Any

from mnpbridge.storage import document


class _Posterior:
    """Its state is the `posterior` of a saved fit."""


class _Estimates:
    """Its state is that of a saved fit, but for the model. It turns into today's estimates."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        found = document.unpack_fit(state | {"posterior": vars(state["posterior"])}, state["spec"])
        self.__dict__.update(vars(found))
        self.__class__ = type(found)  # type: ignore[assignment]


# Old module, old name, and the module and name of today.
_MOVED = (
    ("backends.r.backend", "RBackend", "backends.r", "RBackend"),
    ("data.table", "Variable", "data.table", "ColumnKind"),
    ("problem.basis", "Block", "problem.basis", "PriorBlock"),
    ("results.cloud", "Cloud", "posteriors.parameter_cloud", "Cloud"),
    ("results.comparison", "LeaveOneOut", "derived.comparison", "LeaveOneOut"),
    ("results.effects", "MarginalEffects", "derived.effects", "MarginalEffects"),
    ("results.estimates", "Estimates", "storage.old_names", "_Estimates"),
    ("results.prediction", "Prediction", "derived.prediction", "Prediction"),
    ("results.results", "MNProbitResults", "results", "MNProbitResults"),
    ("results.tables", "Report", "display.tables", "Report"),
    ("results.tables", "Table", "display.tables", "TextTable"),
    ("results.wtp", "WillingnessToPay", "derived.wtp", "WillingnessToPay"),
    ("inference.posterior", "Posterior", "storage.old_names", "_Posterior"),
)


def register() -> None:
    """Let `pickle.load` find them. It imports the package before it looks for any."""
    for old_module, old_name, module, name in _MOVED:
        home = sys.modules.setdefault(path := f"mnpbridge.{old_module}", ModuleType(path))
        setattr(home, old_name, getattr(sys.modules[f"mnpbridge.{module}"], name))
