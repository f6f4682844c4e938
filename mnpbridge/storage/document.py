"""What a saved fit holds. docs/saved-format.md describes it."""

import dataclasses
import os
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mnpbridge.core.types import Array
from mnpbridge.data import syntax
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.columns import Column, label_index, plain_label
from mnpbridge.data.design import Coefficients, Design
from mnpbridge.data.encoder import Encoder
from mnpbridge.data.layouts import Layout
from mnpbridge.data.table import ColumnKind, Table
from mnpbridge.inference import ep, exact
from mnpbridge.inference.ep.skewed import SkewedEP
from mnpbridge.inference.mle.posterior import JointMaximumLikelihood, MaximumLikelihood
from mnpbridge.inference.pfm.posterior import Variational
from mnpbridge.posteriors.base import Posterior
from mnpbridge.posteriors.draws import Chains, Draws, JointChains
from mnpbridge.posteriors.estimates import Estimates
from mnpbridge.problem.basis import Basis, PriorBlock
from mnpbridge.problem.specification import Specification
from mnpbridge.storage import archive

# Every posterior is saved with all of these. Those that its kind lacks are null.
_POSTERIOR = (
    "method", "mean", "cov", "converged", "diagnostics", "doubts", "failure", "draws", "chains",
    "locations", "response_cov", "error_covs", "joint_root", "log_evidence", "evidence_method",
    "log_loo",
)  # fmt: skip


def save(path: str | os.PathLike[str], estimates: Estimates, backend: str) -> None:
    """Write a fit."""
    archive.write(path, {"data": pack_data(estimates.spec.data), **pack_fit(estimates, backend)})


def load(path: str | os.PathLike[str], scope: Mapping[str, Any]) -> tuple[Estimates, str]:
    """Read a fit. `scope` supplies the functions that its formula calls."""
    saved = archive.read(path)
    try:
        spec = unpack_spec(saved, unpack_data(saved["data"], scope))
        return unpack_fit(saved, spec), saved["backend"]
    except (KeyError, TypeError, ValueError) as error:
        raise archive.damaged(path, repr(error)) from None


def pack_spec(spec: Specification) -> dict[str, Any]:
    """The prior and the errors."""
    blocks = {"case": _pack_block(spec.basis.case), "rest": _pack_block(spec.basis.rest)}
    prior = {"label": spec.prior_label, "mean": spec.basis.mean, **blocks}
    return {"prior": prior, "error_cov": spec.error_cov, "estimates_cov": spec.estimates_cov}


def unpack_spec(saved: dict[str, Any], data: ChoiceData) -> Specification:
    """The model of these data."""
    prior = saved["prior"]
    basis = Basis(prior["mean"], _unpack_block(prior["case"]), _unpack_block(prior["rest"]))
    return Specification(data, basis, saved["error_cov"], saved["estimates_cov"], prior["label"])


def pack_fit(estimates: Estimates, backend: str) -> dict[str, Any]:
    """All but the data."""
    posterior = estimates.posterior
    members = {name: getattr(posterior, name, None) for name in _POSTERIOR}
    rest = {"key": posterior.key, "draws": posterior.count, "scale": estimates.scale}
    return {**pack_spec(estimates.spec), "posterior": members, **rest, "backend": backend}


def unpack_fit(saved: dict[str, Any], spec: Specification) -> Estimates:
    """The estimates of this model."""
    found = saved["posterior"]
    diagnostics = {
        k: tuple(v) if isinstance(v, list) else v for k, v in found["diagnostics"].items()
    }
    kind = _kind(found)
    members = {name: found[name] for name in _POSTERIOR if name in kind.__dataclass_fields__}
    members |= {"doubts": tuple(found["doubts"]), "diagnostics": diagnostics}
    posterior = kind(problem=spec.problem, key=saved["key"], count=saved["draws"], **members)
    return Estimates.of(spec, posterior, saved["scale"] and tuple(saved["scale"]))


def _kind(found: dict[str, Any]) -> type[Posterior]:
    is_joint = found["error_covs"] is not None
    if found["chains"]:
        return JointChains if is_joint else Chains
    kinds: dict[str, type[Posterior]] = {
        "exact": Draws if found["log_evidence"] is None else exact.ExactDraws,
        "ep": SkewedEP if "skewness" in found["diagnostics"] else ep.EPGaussian,
        "pfm": Variational,
        "mle": JointMaximumLikelihood if is_joint else MaximumLikelihood,
    }
    return kinds[found["method"]]


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def _pack_block(block: PriorBlock) -> dict[str, Any]:
    return _fields(block) | {"root": [block.root.data, block.root.indices, block.root.indptr]}


def _unpack_block(saved: dict[str, Any]) -> PriorBlock:
    root = sparse.csr_array(tuple(saved["root"]), shape=(saved["at"].shape[1],) * 2)
    root.check_format()
    return PriorBlock(**saved | {"root": root})


def pack_context(context: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The modules in a context by their import names, apart from its other values."""
    modules = {key: item.__name__ for key, item in context.items() if isinstance(item, ModuleType)}
    return {"modules": modules, "values": {k: v for k, v in context.items() if k not in modules}}


def pack_data(data: ChoiceData, with_index: bool = True) -> dict[str, Any]:
    """The table's columns, the formula and the design."""
    context, table = pack_context(data.encoder.context), data.table
    levels = [table.index.get_level_values(i) for i in range(table.index.nlevels * with_index)]
    return {
        "formula": data.formula,
        "response": data.response,
        "layout": _fields(data.layout),
        "parts": data.encoder.parts,
        "modules": list(context["modules"].items()),
        "values": [pair for pair in context["values"].items() if _is_plain(pair[1])],
        "variables": [
            {
                "name": name, "kind": variable.kind, "levels": variable.levels,
                "is_attribute": name in table.attributes,
            }
            for name, variable in data.variables.items()
        ],
        "columns": {
            place: np.array([_numbers(column) for column in getattr(table, place).values()])
            for place in ("covariates", "attributes")
        },
        "index": [_pack_level(level) for level in levels],
        "design": _fields(data.design),
        "coefficients": _fields(data.coefficients),
        "choice": data.choice,
        "weights": data.weights,
        "dropped": data.dropped,
    }  # fmt: skip


def unpack_data(
    saved: dict[str, Any], scope: Mapping[str, Any], index: pd.Index | None = None
) -> ChoiceData:
    """`scope` supplies the functions that the formula calls."""
    variables: dict[str, ColumnKind] = {}
    columns: dict[str, dict[str, Column]] = {"covariates": {}, "attributes": {}}
    for each in saved["variables"]:
        place = "attributes" if each["is_attribute"] else "covariates"
        variable = variables[each["name"]] = ColumnKind(each["kind"], tuple(each["levels"]))
        values = saved["columns"][place][len(columns[place])]
        if variable.kind == "factor":
            values = pd.Categorical.from_codes(values.astype(int), label_index(variable.levels))
        columns[place][each["name"]] = values
    if index is None:
        levels = [_unpack_level(level) for level in saved["index"]]
        index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    design = Design(**saved["design"])
    table = Table(index, columns["covariates"], columns["attributes"], design.offered())
    # Loading imports nothing: a module is used only if this process has it already.
    modules = {name: sys.modules[path] for name, path in saved["modules"] if path in sys.modules}
    own = syntax.referenced([part for part in saved["parts"] if part], variables, scope)
    booleans = tuple(name for name, variable in variables.items() if variable.kind == "boolean")
    encoder = Encoder(tuple(saved["parts"]), booleans, own | modules | dict(saved["values"]))
    coefficients = saved["coefficients"] | {"classes": tuple(saved["coefficients"]["classes"])}
    return ChoiceData(
        saved["formula"], saved["response"], Layout(**saved["layout"]), variables, encoder, table,
        design, Coefficients(**coefficients), saved["choice"], saved["weights"], saved["dropped"],
    )  # fmt: skip


def _numbers(column: Column) -> Array:
    return column.codes.astype(float) if isinstance(column, pd.Categorical) else column


def _is_plain(value: object) -> bool:
    """Whether a value of the formula's context can be saved as it is."""
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    if isinstance(value, dict):
        return all(isinstance(key, str) and _is_plain(item) for key, item in value.items())
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufU"
    return value is None or isinstance(value, str | int | float)


def _pack_level(level: pd.Index) -> dict[str, Any]:
    name = None if level.name is None else plain_label(level.name)
    if isinstance(level, pd.PeriodIndex):
        return {"name": name, "dtype": str(level.dtype), "values": level.astype(str).tolist()}
    if isinstance(level, pd.DatetimeIndex) and level.tz is not None:
        return {"name": name, "zone": str(level.tz), "values": level.tz_convert(None).to_numpy()}
    if isinstance(level.dtype, np.dtype) and level.dtype.kind != "O":
        return {"name": name, "values": level.to_numpy()}
    return {"name": name, "values": [None if x is None else plain_label(x) for x in level]}


def _unpack_level(saved: dict[str, Any]) -> pd.Index:
    level: Any = pd.Index(saved["values"], dtype=saved.get("dtype"), name=saved["name"])
    return level.tz_localize("UTC").tz_convert(saved["zone"]) if "zone" in saved else level
