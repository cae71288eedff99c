"""Moving code must not move a method's iterates."""

import json

import numpy as np
import pytest

from tests.fixtures.iterate_cases import CASES
from tests.support import ROOT

RECORDED = json.loads((ROOT / "tests/fixtures/iterates.json").read_text())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", CASES)
def test_a_seeded_stream_gives_its_recorded_iterates(name):
    found = CASES[name]()
    assert found["method"] == RECORDED[name]["method"]
    np.testing.assert_allclose(found["iterates"], RECORDED[name]["iterates"], rtol=0, atol=1e-6)
