"""Offsets and indices are checked before a compiled loop trusts them."""

import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numba.core import config

import ssqp_stream as ssqp
from ssqp_stream.features.cells.parsing import Cells
from ssqp_stream.features.cells.strings import kernel_strings
from ssqp_stream.features.terms import Words
from ssqp_stream.kernels import sparse, text
from tests.support import as_arrow, job, plant

TEXTS = st.lists(st.none() | st.text("aB é,9", max_size=12), min_size=1, max_size=30)


@given(TEXTS, st.integers(0, 30), st.sampled_from([pa.string(), pa.large_string(), pa.string_view()]))
def test_a_slice_has_the_words_of_a_copy(texts, start, kind):
    def words(column):
        terms = Words("t").terms({"t": column}, Cells())
        return terms.counts.tolist(), terms.names.to_pylist()

    assert words(pa.array(texts, kind)[start:]) == words(pa.array(texts[start:], kind))


@pytest.mark.parametrize("offsets", [[0, 90, 3], [0, 3, 2]])
def test_offsets_outside_the_buffer_reach_no_kernel(offsets):
    buffers = [None, pa.py_buffer(np.array(offsets)), pa.py_buffer(b"abc")]
    with pytest.raises(IndexError, match="outside its own buffer"):
        kernel_strings(pa.Array.from_buffers(pa.large_string(), 2, buffers))


def damaged(kind, field, place, value):
    matrix = kind(np.eye(4))
    getattr(matrix, field)[place] = value
    return matrix


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_matrix])
@pytest.mark.parametrize("fault", [("indices", 2, 4), ("indices", 0, -1), ("indptr", 2, 10**6), ("indptr", 4, 9)])
def test_a_sparse_matrix_that_points_outside_itself_is_refused(kind, fault):
    matrix, y = damaged(kind, *fault), np.arange(4.0)
    model = ssqp.ConstrainedRegressor().fit(kind(np.eye(4)), y)
    for call in (
        lambda: ssqp.ConstrainedRegressor().fit(matrix, y),
        lambda: model.partial_fit(matrix, y),
        lambda: model.predict(matrix),
        lambda: ssqp.ConstrainedRegressor(ssqp.PredictionBound(matrix, upper=1)).fit(np.eye(4), y),
        lambda: ssqp.ConstrainedRegressor(ssqp.LinearBound(matrix, upper=1)).fit(np.eye(4), y),
    ):
        with pytest.raises(ssqp.InputError, match="Build the matrix again"):
            call()


def test_an_arrow_file_with_a_damaged_offset_is_refused(tmp_path):
    whole = as_arrow(plant(3).assign(note=["a" * 101, "b" * 102, "c"]))
    assert whole.count((203).to_bytes(4, "little")) == 1
    (tmp_path / "t.arrows").write_bytes(whole.replace((203).to_bytes(4, "little"), (1 << 30).to_bytes(4, "little")))
    with pytest.raises(ssqp.InputError, match="not a whole Arrow IPC file"):
        ssqp.run(job(tmp_path / "t.arrows", model={"text": ["note"]}))


@pytest.mark.skipif(not config.BOUNDSCHECK, reason="only `make test-bounds` turns Numba's bounds checks on")
def test_the_bounds_checks_catch_a_stray_read():
    with pytest.raises(IndexError):
        sparse.times(np.ones(1), np.array([5], np.int32), np.array([0, 1], np.int32), np.ones(2))
    with pytest.raises(IndexError):
        text.murmur3(np.zeros(9, np.uint8), np.array([0, 8]), np.zeros(1, np.int64))


def test_another_librarys_generated_function_still_compiles():
    import numba

    import ssqp_stream.kernels.jit  # noqa: F401

    def generated(x):
        return x + 1

    generated.__module__ = None
    assert numba.njit(generated)(1) == 2
