"""The fits behind tests/saved. `python tests/saved.py` adds files for a new format version."""

import json
from pathlib import Path

import numpy as np
import simulate

import mnpbridge as mnp
from mnpbridge.storage import archive

FOLDER = Path(__file__).parent / "saved"
CASES, LONG = simulate.cases(60), simulate.thinned(simulate.offers(60))
NEW = {
    "arrays": CASES[["x", "z"]].tail(4),
    "formula": CASES.tail(4),
    "long": LONG[LONG["id"] > 155],
    "wide": simulate.widened(LONG).tail(4),
}


def fits():
    formula, options = "~ np.log(price) + wifi | scale(income) | time", {"seed": 0, "draws": 800}
    wide = mnp.MNProbit.from_wide(f"mode {formula}", simulate.widened(LONG), available="open")
    full = mnp.MNProbit.from_long("chosen ~ price", LONG, "id", "mode", error_cov="full")
    splines = mnp.MNProbit.from_formula("y ~ bs(x, df=3) + center(z) + g", CASES)
    return {
        "arrays": mnp.MNProbit(CASES["y"], CASES[["x", "z"]]).fit("exact", **options),
        "formula": splines.fit("pfm", **options),
        "long": full.fit(**options).rescale("car", 1),
        "wide": wide.fit("mle", **options),
    }


def answers(results, layout):
    """What a saved fit must give back."""
    found = {
        "params": results.params,
        "bse": results.bse,
        "error_cov": results.error_cov,
        "predict": results.predict(NEW[layout]),
        "margeff": results.get_margeff().margeff,
    }
    return {name: np.asarray(values).tolist() for name, values in found.items()}


if __name__ == "__main__":
    for layout, results in fits().items():
        path = FOLDER / f"v{archive.VERSION}-{layout}.mnp"
        if not path.exists():
            results.save(path)
            path.with_suffix(".json").write_text(json.dumps(answers(results, layout)) + "\n")
