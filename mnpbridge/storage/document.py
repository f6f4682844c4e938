"""What a saved fit holds. docs/saved-format.md describes it."""

import dataclasses
import datetime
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
from mnpbridge.data.design import Coefficients, Design, MovingTerms, RandomTerms
from mnpbridge.data.encoder import Encoder
from mnpbridge.data.layouts import Layout, with_lists_of_names
from mnpbridge.data.persons import Persons
from mnpbridge.data.table import ColumnKind, Table
from mnpbridge.inference import ep, exact
from mnpbridge.inference.dynamic.mixture import PathMixture
from mnpbridge.inference.ep.skewed import SkewedEP
from mnpbridge.inference.laplace import posteriors as laplace
from mnpbridge.inference.mixed import posteriors as mixed
from mnpbridge.inference.mle.posterior import JointMaximumLikelihood, MaximumLikelihood
from mnpbridge.inference.pfm.posterior import Variational
from mnpbridge.posteriors.base import Posterior
from mnpbridge.posteriors.draws import Chains, Draws, JointChains
from mnpbridge.posteriors.estimates import Estimates
from mnpbridge.posteriors.paths import PathChains, PathDraws
from mnpbridge.problem.basis import Basis, PriorBlock
from mnpbridge.problem.dynamics import MovingSpecification
from mnpbridge.problem.specification import Specification
from mnpbridge.storage import archive

#: The classes of posterior by the tags under which they are saved. A tag never changes.
KINDS: dict[str, type[Posterior]] = {
    "draws": Draws,
    "exact_draws": exact.ExactDraws,
    "chains": Chains,
    "joint_chains": JointChains,
    "ep": ep.EPGaussian,
    "skewed_ep": SkewedEP,
    "pfm": Variational,
    "mle": MaximumLikelihood,
    "joint_mle": JointMaximumLikelihood,
    "laplace": laplace.Laplace,
    "joint_laplace": laplace.JointLaplace,
    "factor_chains": laplace.FactorChains,
    "simulated_mle": laplace.SimulatedMaximum,
    "mixed_laplace": mixed.MixedLaplace,
    "mixed_chains": mixed.MixedChains,
    "mixed_mle": mixed.MixedMaximumLikelihood,
    "path_mixture": PathMixture,
    "path_draws": PathDraws,
    "path_chains": PathChains,
}


def save(path: str | os.PathLike[str], estimates: Estimates, backend: str) -> None:
    """Write a fit."""
    archive.write(path, {"data": pack_data(estimates.spec.data), **pack_fit(estimates, backend)})


def load(path: str | os.PathLike[str], scope: Mapping[str, Any]) -> tuple[Estimates, str]:
    """Read a fit. `scope` supplies the functions that its formula calls."""
    saved = archive.read(path)
    try:
        saved = migrated(saved)
        data = dataclasses.replace(unpack_data(saved["data"], scope), is_loaded=True)
        spec = unpack_spec(saved, data)
        return unpack_fit(saved, spec), saved["backend"]
    except (KeyError, TypeError, ValueError) as error:
        raise archive.damaged(path, repr(error)) from None


def migrated(saved: dict[str, Any]) -> dict[str, Any]:
    """A document in today's version. The pickle of a model or a fit holds only part of one."""
    if saved.get("version", 1) == 1:  # The pickles of fits name no version before the second.
        saved = _with_random_coefficients(saved)
    if saved["version"] == 2:
        saved = saved | {"version": 3, "factors": None}
    if saved["version"] == 3:
        saved = _with_survey_layouts(saved)
    return _with_rankings_and_time(saved) if saved["version"] == 4 else saved


def _with_rankings_and_time(saved: dict[str, Any]) -> dict[str, Any]:
    saved = saved | {"version": 5, "walk": None}
    if data := saved.get("data"):
        terms = data["coefficients"] | {"moving": None}
        saved["data"] = data | {"ranks": None, "periods": None, "coefficients": terms}
    return saved


def _with_survey_layouts(saved: dict[str, Any]) -> dict[str, Any]:
    saved = saved | {"version": 4}
    if prior := saved.get("prior"):
        blocks = {x: prior[x] | {"width": prior[x]["at"].shape[1]} for x in ("case", "rest")}
        saved["prior"] = prior | blocks
    if data := saved.get("data"):
        saved["data"] = data | {
            "layout": with_lists_of_names(data["layout"]),
            "helpers": None,
            "origins": None,
            "sampling": None,
        }
    return saved


def _with_random_coefficients(saved: dict[str, Any]) -> dict[str, Any]:
    saved = saved | {"version": 2, "random_scale": None, "random_centring": None}
    if data := saved.get("data"):
        layout, terms = data["layout"] | {"panel": []}, data["coefficients"] | {"random": None}
        saved["data"] = data | {"layout": layout, "coefficients": terms, "persons": None}
    if found := saved.get("posterior"):
        joint = "joint_" * (found["error_covs"] is not None)
        tags = {
            "exact": "draws" if found["log_evidence"] is None else "exact_draws",
            "ep": "skewed_ep" if "skewness" in found["diagnostics"] else "ep",
            "pfm": "pfm",
            "mle": f"{joint}mle",
        }
        saved["kind"] = f"{joint}chains" if found["chains"] else tags[found["method"]]
    return saved


def pack_spec(spec: Specification) -> dict[str, Any]:
    """The prior and the errors."""
    blocks = {"case": _pack_block(spec.basis.case), "rest": _pack_block(spec.basis.rest)}
    prior = {"label": spec.prior_label, "mean": spec.basis.mean, **blocks}
    errors = {"error_cov": spec.error_cov, "estimates_cov": spec.estimates_cov}
    tastes = {"random_scale": spec.random_scale, "random_centring": spec.random_centring}
    walk = None
    if isinstance(spec, MovingSpecification):
        walk = {"drift": spec.drift, "drift_scale": spec.drift_scale}
    return {"prior": prior, **tastes, **errors, "factors": spec.factors, "walk": walk}


def unpack_spec(saved: dict[str, Any], data: ChoiceData) -> Specification:
    """The model of these data."""
    prior = saved["prior"]
    basis = Basis(prior["mean"], _unpack_block(prior["case"]), _unpack_block(prior["rest"]))
    errors = saved["error_cov"], saved["estimates_cov"]
    tastes = saved["random_scale"], saved["random_centring"]
    kind, walk = MovingSpecification if saved["walk"] else Specification, saved["walk"] or {}
    return kind(data, basis, *errors, prior["label"], *tastes, saved["factors"], **walk)


def pack_fit(estimates: Estimates, backend: str) -> dict[str, Any]:
    """All but the data."""
    posterior = estimates.posterior
    tag = {kind: tag for tag, kind in KINDS.items()}[type(posterior)]
    members = {name: getattr(posterior, name) for name in _saved_fields(type(posterior))}
    rest = {"key": posterior.key, "draws": posterior.count, "scale": estimates.scale}
    fit = {"kind": tag, "posterior": members, **rest, "backend": backend}
    return {**archive.HEADER, **pack_spec(estimates.spec), **fit}


def unpack_fit(saved: dict[str, Any], spec: Specification) -> Estimates:
    """The estimates of this model."""
    found = saved["posterior"]
    diagnostics = {
        k: tuple(v) if isinstance(v, list) else v for k, v in found["diagnostics"].items()
    }
    kind = KINDS[saved["kind"]]
    members = {name: found[name] for name in _saved_fields(kind)}
    members |= {"doubts": tuple(found["doubts"]), "diagnostics": diagnostics}
    if issubclass(kind, mixed.Mixed):
        members |= {"problem": spec.panel.problem, "panel": spec.panel}
    elif isinstance(spec, MovingSpecification):
        members |= {"problem": spec.series.problem, "series": spec.series}
    else:
        members["problem"] = spec.problem
    posterior = kind(key=saved["key"], count=saved["draws"], **members)
    return Estimates.of(spec, posterior, saved["scale"] and tuple(saved["scale"]))


def _saved_fields(kind: type[Posterior]) -> list[str]:
    names = (field.name for field in dataclasses.fields(kind))
    return [name for name in names if name not in ("problem", "panel", "series", "key", "count")]


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}


def _pack_block(block: PriorBlock) -> dict[str, Any]:
    root = [block.root.data, block.root.indices, block.root.indptr]
    return _fields(block) | {"root": root, "width": block.root.shape[1]}


def _unpack_block(saved: dict[str, Any]) -> PriorBlock:
    height = saved["at"].shape[1]
    root = sparse.csr_array(tuple(saved["root"]), shape=(height, saved["width"]))
    root.check_format()
    return PriorBlock(saved["at"], saved["mix"], root, saved["rotation"])


def pack_context(context: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The modules in a context by their import names, apart from its other values."""
    modules = {key: item.__name__ for key, item in context.items() if isinstance(item, ModuleType)}
    return {"modules": modules, "values": {k: v for k, v in context.items() if k not in modules}}


def pack_data(data: ChoiceData, with_index: bool = True) -> dict[str, Any]:
    """The table's columns, the formula and the design; on request without any pandas index."""
    context, table = pack_context(data.encoder.context), data.table
    persons, layout = data.persons, data.coefficients
    varying = {
        name: (own := getattr(layout, name)) and _fields(own) for name in ("random", "moving")
    }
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
        "index": _pack_index(table.index) if with_index else [],
        "persons": persons and {
            "name": persons.name, "codes": persons.codes,
            "labels": _pack_index(persons.labels) if with_index else [],
        },
        "design": _fields(data.design),
        "coefficients": _fields(layout) | varying,
        "periods": None if data.periods is None else _pack_index(data.periods),
        "choice": data.choice,
        "ranks": data.ranks,
        "weights": data.weights,
        "origins": data.origins,
        "sampling": data.sampling,
        "dropped": data.dropped,
        "helpers": None if data.helpers is None else sorted(data.helpers),
    }  # fmt: skip


def unpack_data(
    saved: dict[str, Any],
    scope: Mapping[str, Any],
    index: pd.Index | None = None,
    person_labels: pd.Index | None = None,
) -> ChoiceData:
    """`scope` supplies the functions that the formula calls. A pickle brings its own indexes."""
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
        index = _unpack_index(saved["index"])
    if persons := saved["persons"]:
        labels = _unpack_index(persons["labels"]) if person_labels is None else person_labels
        persons = Persons(persons["name"], labels, persons["codes"])
    design = Design(**saved["design"])
    layout = Layout(**{name: _frozen(value) for name, value in saved["layout"].items()})
    has_outside = layout.outside is not None
    table = Table(
        index,
        columns["covariates"],
        columns["attributes"],
        design.offered(),
        has_outside,
        design.times,
    )
    # Loading imports nothing: a module is used only if this process has it already.
    modules = {name: sys.modules[path] for name, path in saved["modules"] if path in sys.modules}
    own = syntax.referenced([part for part in saved["parts"] if part], variables, scope)
    booleans = tuple(name for name, variable in variables.items() if variable.kind == "boolean")
    encoder = Encoder(tuple(saved["parts"]), booleans, own | modules | dict(saved["values"]))
    coefficients = saved["coefficients"] | {"classes": tuple(saved["coefficients"]["classes"])}
    coefficients["random"] = coefficients["random"] and RandomTerms(**coefficients["random"])
    coefficients["moving"] = coefficients["moving"] and MovingTerms(**coefficients["moving"])
    return ChoiceData(
        saved["formula"], saved["response"], layout, variables, encoder, table, design,
        Coefficients(**coefficients), saved["choice"], saved["weights"], saved["dropped"],
        helpers=None if saved["helpers"] is None else frozenset(saved["helpers"]), persons=persons,
        origins=saved["origins"], sampling=saved["sampling"], ranks=saved["ranks"],
        periods=saved["periods"] and _unpack_index(saved["periods"]),
    )  # fmt: skip


def _frozen(value: Any) -> Any:
    """JSON's lists as tuples again."""
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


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


def _pack_index(index: pd.Index) -> list[dict[str, Any]]:
    return [_pack_level(index.get_level_values(i)) for i in range(index.nlevels)]


def _unpack_index(saved: list[dict[str, Any]]) -> pd.Index:
    levels = [_unpack_level(level) for level in saved]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _pack_level(level: pd.Index) -> dict[str, Any]:
    name = None if level.name is None else plain_label(level.name)
    if isinstance(level, pd.PeriodIndex):
        return {"name": name, "dtype": str(level.dtype), "values": level.astype(str).tolist()}
    if isinstance(level, pd.DatetimeIndex) and level.tz is not None:
        return {"name": name, "zone": str(level.tz), "values": level.tz_convert(None).to_numpy()}
    if isinstance(level.dtype, np.dtype) and level.dtype.kind != "O":
        return {"name": name, "values": level.to_numpy()}
    if all(type(label) is datetime.date for label in level):
        return {"name": name, "days": [label.isoformat() for label in level]}
    return {"name": name, "values": [None if x is None else plain_label(x) for x in level]}


def _unpack_level(saved: dict[str, Any]) -> pd.Index:
    if "days" in saved:
        return pd.Index(list(map(datetime.date.fromisoformat, saved["days"])), name=saved["name"])
    level: Any = pd.Index(saved["values"], dtype=saved.get("dtype"), name=saved["name"])
    return level.tz_localize("UTC").tz_convert(saved["zone"]) if "zone" in saved else level
