"""Records of one shape are cut without a parser, and must give what Python's parser gives."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ssqp_connectors.formats import uniform_json

NUMBERS = st.one_of(st.floats(allow_nan=False, allow_infinity=False), st.integers(-(2**53), 2**53))
TEXTS = st.text(st.characters(exclude_characters='"\\', exclude_categories=["Cc", "Cs"]), max_size=6)
RECORDS = st.lists(st.fixed_dictionaries({"a": NUMBERS, "n: 1": TEXTS, "id": st.integers(0, 2**63 - 1)}), min_size=1)


@pytest.fixture(autouse=True, scope="module")
def _any_size():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(uniform_json, "_LEAST_BYTES", 0)
        yield


@given(RECORDS, st.sampled_from([(",", ":"), (", ", ": ")]), st.sampled_from(["\n", "\r\n"]))
def test_values_are_exact(records, separators, end):
    records = [dict(sorted(own.items())) for own in records]
    block = "".join(json.dumps(own, separators=separators, ensure_ascii=False) + end for own in records).encode()
    assert uniform_json.uniform_table(block, ["id", "n: 1", "a"]).to_pylist() == records


@given(st.integers(0, 62), st.sampled_from([bytes([own]) for own in b'"\\,:{}[ \n0-.eE+x\xff'] + [b""]), st.booleans())
def test_a_damaged_block_is_left_to_the_parser_or_read_as_it_would(place, byte, insert):
    block = b'{"a":1.5,"t":"x"}\n{"a":-20,"t":"yz"}\n{"a":3e2,"t":""}\n{"a":0,"t":"w"}'
    block = block[:place] + byte + block[place + (not insert) :]
    if (table := uniform_json.uniform_table(block, ["a", "t"])) is not None:
        assert table.to_pylist() == [json.loads(line) for line in block.split(b"\n")]
