"""The public names and signatures. `python tests/interface.py` pins those of the code at hand."""

import inspect
import json
import warnings
from pathlib import Path

import simulate

import mnpbridge as mnp
from mnpbridge.sklearn import MNProbitClassifier

PINNED = Path(__file__).parent / "saved" / "interface.json"


def signatures():
    """For each name its parameters as [name, kind, default], or None if it is not called."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = mnp.MNProbit.from_long("chosen ~ price", simulate.offers(30), "id", "mode").fit(
            "ep"
        )
        returned = (
            results.get_prediction(),
            results.get_margeff(),
            results.wtp("price"),
            results.loo(),
        )
    found = {name: getattr(mnp, name) for name in mnp.__all__ if name != "orthant"}
    found |= {f"orthant.{name}": getattr(mnp.orthant, name) for name in mnp.orthant.__all__}
    found["MNProbitClassifier"] = MNProbitClassifier
    owners = {name: item for name, item in found.items() if inspect.isclass(item)}
    names = ("get_prediction()", "get_margeff()", "wtp()", "loo()", "summary()")
    owners |= dict(zip(names, map(type, (*returned, results.summary())), strict=True))
    for name, owner in owners.items():
        ours = [each for each in owner.__mro__ if each.__module__.startswith("mnpbridge")]
        for member in {
            x for each in ours for x in (*vars(each), *vars(each).get("__annotations__", ()))
        }:
            if not member.startswith("_") and not member.endswith("_request"):
                found[f"{name}.{member}"] = getattr(owner, member, None)
    # Only `fit` and `validate` make these.
    found |= {"MNProbitResults": None, "ValidationReport": None}
    return {name: _parameters(item) for name, item in sorted(found.items())}


def _parameters(item):
    if not callable(item) or (inspect.isclass(item) and issubclass(item, BaseException)):
        return None
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(item).parameters.values()
    ]


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(found)}" for name, found in signatures().items())
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
