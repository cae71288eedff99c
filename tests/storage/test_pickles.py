"""Pickles of every format open, hold the same model, and go on learning."""

import json
import pickle
import pickletools

import joblib
import numpy as np
import pytest

import ssqp_stream as ssqp
from ssqp_stream.storage.names import STATE_CLASSES, stored_class, stored_name
from tests.fixtures import pickle_cases as cases
from tests.support import ROOT

FOLDERS = sorted((ROOT / "tests/fixtures").glob("pickles-*"))


@pytest.mark.parametrize(
    "path", [path for folder in FOLDERS for path in sorted(folder.glob("*.joblib"))],
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)  # fmt: skip
def test_a_stored_pickle_opens_and_goes_on(path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    if expected["before"]:
        np.testing.assert_allclose(cases.weights(joblib.load(path)), expected["before"], atol=1e-6)
    # By way of today's format, which must lose nothing.
    model = pickle.loads(pickle.dumps(joblib.load(path)))
    if path.stem == "unfitted-filter":
        # It holds only settings, so it learns as a new filter does.
        expected["after"] = cases.weights(cases.learn(path.stem, cases.unfitted()[path.stem], 1))
    np.testing.assert_allclose(cases.weights(cases.learn(path.stem, model, 1)), expected["after"], atol=1e-6)


@pytest.mark.parametrize("name", cases.unfitted())
def test_a_pickle_names_no_private_module(name):
    data = pickle.dumps(cases.learn(name, cases.unfitted()[name], 0))
    texts = {argument for _, argument, _ in pickletools.genops(data) if isinstance(argument, str)}
    assert {text for text in texts if text.startswith("ssqp_stream")} == {"ssqp_stream.storage.pickles"}


def test_a_later_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("ssqp_stream.storage.pickles.FORMAT", 99)
        data = pickle.dumps(ssqp.NormBound(1.0))
    with pytest.raises(ssqp.InputError, match="later release"):
        pickle.loads(data)


@pytest.mark.parametrize("name", STATE_CLASSES)
def test_each_stored_name_leads_to_a_class_and_back(name):
    assert stored_name(stored_class(name)) == name
