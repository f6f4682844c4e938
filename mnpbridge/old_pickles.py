"""The inner names by which older pickles know what has since moved, or is gone."""

import sys
from types import ModuleType
from typing import Any

from mnpbridge.backends import RBackend
from mnpbridge.data.table import ColumnKind
from mnpbridge.derived import comparison, effects, prediction, wtp
from mnpbridge.display import tables
from mnpbridge.model import MNProbit
from mnpbridge.posteriors.parameter_cloud import Cloud
from mnpbridge.problem.basis import PriorBlock
from mnpbridge.r import session
from mnpbridge.results import MNProbitResults
from mnpbridge.storage import document


class _Retired:
    """Takes the state of an old object. A subclass then turns into today's."""

    def _become(self, other: object) -> None:
        self.__dict__.update(vars(other))
        self.__class__ = type(other)  # type: ignore[assignment]


class _Estimates(_Retired):
    def __setstate__(self, state: dict[str, Any]) -> None:
        saved = state | {"posterior": vars(state["posterior"])}
        self._become(document.unpack_fit(document.migrated(saved), state["spec"]))


class _Prediction(_Retired):
    def __setstate__(self, state: dict[str, Any]) -> None:
        results = MNProbitResults(MNProbit._of(state["_estimates"].spec), state["_estimates"], "")
        self._become(prediction.Prediction(results, state["_cases"]))


_MODULES: dict[str, dict[str, object]] = {
    "backends.r.backend": {"RBackend": RBackend},
    "backends.r.session": {"RError": session.RError, "RWarning": session.RWarning},
    "data.table": {"Variable": ColumnKind},
    "inference.posterior": {"Posterior": _Retired},
    "problem.basis": {"Block": PriorBlock},
    "results.cloud": {"Cloud": Cloud},
    "results.comparison": {"LeaveOneOut": comparison.LeaveOneOut, "compare": comparison.compare},
    "results.effects": {"MarginalEffects": effects.MarginalEffects},
    "results.estimates": {"Estimates": _Estimates},
    "results.prediction": {"Prediction": _Prediction},
    "results.results": {"MNProbitResults": MNProbitResults},
    "results.tables": {"Report": tables.Report, "Table": tables.TextTable},
    "results.wtp": {"WillingnessToPay": wtp.WillingnessToPay},
}


def register() -> None:
    """Let `pickle.load` find them. It imports the package before it looks for any."""
    for name, members in _MODULES.items():
        vars(sys.modules.setdefault(path := f"mnpbridge.{name}", ModuleType(path))).update(members)
