"""A record that is read alone gives the row that it gives in a table."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ssqp_stream as ssqp
from ssqp_stream.arrays import dense
from ssqp_stream.features.cells.string_table import StringIndex, StringList
from ssqp_stream.features.cells.strings import listed_strings
from ssqp_stream.features.one_record.readers import UNUSUAL, SchemaReader
from ssqp_stream.io.records import inline
from ssqp_stream.jobs.saved_model import saved_model

FRAME = pd.DataFrame(
    {
        "Site": ["north", "North.", "7", "é"] * 5,
        "code": [1, 2, 3, 7] * 5,
        "Text": ["a b", "İstanbul straße", "", "x_y 3.5"] * 5,
        "map": [{"k": 1.0}, {"K": 2.5}, {}, {"k.": -1.0}] * 5,
        "size": np.arange(20.0),
    }
)
NUMBERS = st.sampled_from([0, 1, 7, 7.0, -2.5, True, 2**70, 1e200, float("nan"), None, "3", np.float32(0.1)])
LABELS = st.sampled_from(["north", "NORTH.", " north", "007", "7", "e\u0301", "", "NA", "a]", "\ud800"]) | NUMBERS
TEXTS = st.text(max_size=12) | st.text("aB1 _-.İßﬁ①é\u0301漢", max_size=12) | NUMBERS
MAPS = st.dictionaries(st.sampled_from(["k", "K", "k.", "é", ""]), NUMBERS, max_size=3)
RECORDS = st.fixed_dictionaries({"Site": LABELS, "code": LABELS, "Text": TEXTS, "map": MAPS, "size": NUMBERS})
USUAL = {"Site": "south", "code": 9, "Text": "Straße, a b b", "map": {"k": 2, "new": 0.5}, "size": 3.5}
DESCRIBED = {"categorical": ["Site", "code"], "text": ["Text"]}
PAIRS = {"interactions": [("Site", "code"), ("Site", "size"), ("code", "Text")]}


def same_row(schema, record):
    """Whether the reader took the record. Each side has a vocabulary of its own."""
    alone, together = schema.with_own_vocabulary(), schema.with_own_vocabulary()
    try:
        row = SchemaReader(alone, list(record)).row(record, 1 << 20)
    except UNUSUAL:
        return False
    converted = together.convert(inline([record], together.columns))
    expected = dense(converted.rows.features)[0]
    assert not converted.rejects
    names = np.array(together.names.at(np.flatnonzero(expected)))
    found = dict(zip(alone.names.at(np.array(list(row), int)), row.values(), strict=True))
    assert {name: value for name, value in found.items() if value} == pytest.approx(
        dict(zip(names.tolist(), expected[expected != 0].tolist(), strict=True))
    )
    return True


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", [{}, PAIRS, {"hash": 6, **PAIRS}, {"missing_level": True, "splines": {"size": 5}}])
def test_an_estimators_record(options):
    schema = (
        ssqp.ConstrainedRegressor(**DESCRIBED, **options).partial_fit(FRAME, FRAME["size"])._fitted.definition.schema
    )
    assert same_row(schema, USUAL)

    @given(
        RECORDS.flatmap(
            lambda odd: st.sets(st.sampled_from(list(odd)), max_size=2).map(
                lambda keys: USUAL | {k: odd[k] for k in keys}
            )
        )
    )
    def check(record):
        same_row(schema, record)

    check()


@pytest.mark.parametrize("loss", ["squared", "softmax"])
def test_a_saved_models_record(loss, tmp_path):
    FRAME.drop(columns="map").assign(y=[0, 1, 2, 1, 0] * 4).to_csv(tmp_path / "rows.csv", index=False)
    job = {"source": {"uri": str(tmp_path / "rows.csv")}, "model": {"target": "y", "loss": loss, **DESCRIBED}}
    model = saved_model(ssqp.run(job))
    assert model.fields_of_one(USUAL) is not None
    assert model.fields_of_one({"size": 1}) is None

    @given(LABELS, LABELS, TEXTS)
    def check(site, code, text):
        record = USUAL | {"Site": site, "code": code, "Text": text}
        if (alone := model.fields_of_one(record)) is not None:
            together = model.fields(inline([record], model.schema.columns))
            np.testing.assert_allclose(alone["prediction"], together["prediction"], rtol=1e-12)

    check()


@given(st.lists(st.lists(st.text("abé", max_size=5), max_size=40), max_size=6))
def test_a_string_index_finds_what_a_dict_finds(batches):
    index, places = StringIndex(StringList()), {}
    for batch in batches:
        assert index.places(listed_strings(batch)).tolist() == [places.get(text, -1) for text in batch]
        fresh = [text for text in dict.fromkeys(batch) if text not in places]
        places.update({text: len(places) + k for k, text in enumerate(fresh)})
        index.extend(listed_strings(fresh))
    assert index.listed.as_arrow().to_pylist() == list(places)
