import copy
import json
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pickled
import pytest
import saved
import simulate
from numpy.testing import assert_allclose
from references import ignoring

import mnpbridge as mnp
from mnpbridge.storage import archive


@pytest.mark.parametrize("writer", ["350e7bf", *(f"format-{k}" for k in range(1, 6))])
def test_old_pickles_open_whole(writer):
    found = pickle.loads((saved.FOLDER / f"{writer}.pickle").read_bytes())
    expected = json.loads((saved.FOLDER / f"{writer}.json").read_text())
    assert found.keys() == expected.keys()
    for objects in (found, pickle.loads(pickle.dumps(found))):
        assert objects["long results"].model is objects["long model"]
        for name, item in objects.items():
            with ignoring(UserWarning):
                answers = pickled.answers(name, item)
            for answer, before in zip(answers, expected[name], strict=True):
                if isinstance(before, str):
                    assert answer == before
                else:
                    # PFM-B draws afresh, from proposals that are found only to a tolerance.
                    slack = 1e-4 if name == "formula results" else 1e-7
                    assert_allclose(answer, before, rtol=1e-6, atol=slack, err_msg=name)


def test_an_old_pickle_opens_before_the_package_is_imported():
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['wide results'].nobs)"
    command = [sys.executable, "-c", code, saved.FOLDER / "350e7bf.pickle"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "60\n"


def modules_named(item):
    texts = (text for _, text, _ in pickletools.genops(pickle.dumps(item)) if isinstance(text, str))
    return {text for text in texts if text.startswith("mnpbridge.")}


def test_a_pickle_names_only_public_classes():
    with ignoring(UserWarning):
        found = pickled.objects()
    kept = [item for name, item in found.items() if "results" in name or name == "classifier"]
    public = mnp.MNProbit, mnp.MNProbitResults, mnp.Prior, pickled.MNProbitClassifier
    assert modules_named(kept) == {each.__module__ for each in public}


class Annotated(mnp.MNProbit):
    pass


def test_a_subclass_and_its_attributes_survive():
    model = Annotated.from_formula("y ~ x", simulate.cases(60))
    model.note = "wave 2"
    for other in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model), copy.copy(model)):
        assert (type(other), other.note) == (Annotated, "wave 2")
        assert other.loglike(np.ones(4)) == model.loglike(np.ones(4))


def test_a_model_that_holds_its_own_results_survives():
    model = mnp.MNProbit.from_formula("y ~ x", simulate.cases(60))
    model.results = model.fit("ep")
    for results in (copy.deepcopy(model).results, pickle.loads(pickle.dumps(model.results))):
        assert results.model.results is results
        assert results.params.equals(model.results.params)


def test_predictions_share_the_data_of_their_fit():
    data = simulate.cases(2000)
    results = mnp.MNProbit.from_formula("y ~ x + g", data).fit("ep")
    many = [results.get_prediction(data.iloc[[i]]) for i in range(5)]
    assert len(pickle.dumps(many)) < 1.1 * len(pickle.dumps(results))


def test_a_pickle_of_a_newer_format_is_refused():
    rebuild, (kind, saved), _ = mnp.MNProbit.from_formula("y ~ x", simulate.cases(60)).__reduce__()
    with pytest.raises(mnp.DataError, match="Upgrade mnpbridge"):
        rebuild(kind, saved | {"version": archive.VERSION + 1})
