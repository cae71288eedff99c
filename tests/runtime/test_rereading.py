"""Rows that stay in their columns, and solves that keep none."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ssqp_stream as ssqp
from ssqp_connectors.files.source import FileSource
from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.features.transforms import Number
from ssqp_stream.io.spec import SourceSpec
from ssqp_stream.problem.dense.columns import ColumnMatrix
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.losses import Squared
from ssqp_stream.problem.objective import Sampling
from ssqp_stream.problem.rows import Rows
from ssqp_stream.runtime.partition_reader import PartitionReader
from tests.support import fitted, job, least_squares, plant


@given(st.integers(1, 900), st.integers(1, 140), st.booleans(), st.sampled_from([1.0, 0.3]), st.integers(0, 9))
def test_a_sweep_of_columns_is_numpy_s(count, width, intercept, rate, first):
    rng = np.random.default_rng([count, width])
    X, y, weights = rng.normal(3, 1, (first + count, width)), rng.normal(size=count), rng.random(count) + 0.1
    columns, X = ColumnMatrix.of([X[:, [j]] for j in range(width)], first + count)[first:], X[first:]
    model, x = LinearModel(Squared(), width, intercept), rng.normal(size=width + intercept)
    by_column, by_row = (model.sweep(x, Rows(own, y, weights), Sampling(rate)).expansion for own in (columns, X))
    design = model.design(X)
    np.testing.assert_array_equal(np.asarray(columns), X)
    np.testing.assert_allclose(by_column.gradient, (weights * (design @ x - y)) @ design, atol=1e-7)
    np.testing.assert_allclose(by_column.curvature @ x, by_row.curvature @ x, atol=1e-7)
    if rate == 1:
        np.testing.assert_allclose(by_row.curvature @ x, (weights * (design @ x)) @ design, atol=1e-7)


@pytest.fixture
def wide(tmp_path, monkeypatch):
    monkeypatch.setattr("ssqp_stream.runtime.tasks.rereading._KEPT", 0)
    monkeypatch.setattr("ssqp_stream.features.assembly._TURNED_VALUES", 0)
    monkeypatch.setattr("ssqp_stream.features.assembly._KEPT_VALUES", 0)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(50, 2, (9000, 11)), columns=[*"abcdefghij", "y"]).astype(
        {"c": "int16", "d": "float32"}
    )
    frame.loc[4000:4002, "e"] = [np.nan, np.inf, 1e200]
    frame.to_parquet(tmp_path / "t.parquet", row_group_size=1000)
    return frame.drop(index=range(4000, 4003)), tmp_path / "t.parquet"


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("verb", [ssqp.run, ssqp.solve])
def test_many_columns_with_a_few_bad_rows(wide, verb, workers):
    result = verb(job(wide[1], run={"workers": workers, "engine": "local"}))
    assert result.rejections["reasons"] == {"'e' is infinite": 2, "'e' is missing": 1}
    assert result.get("passes", 2) == 2
    np.testing.assert_allclose(fitted(result), least_squares(wide[0]), atol=1e-6)


def test_a_file_that_changes_between_the_passes_is_noticed(wide):
    with pytest.raises(ssqp.SsqpError, match="changed during the solve"):
        ssqp.solve(job(wide[1]), callback=lambda iterate: wide[0][:5000].to_parquet(wide[1]))


def test_reading_ahead_changes_neither_rows_nor_cursors(tmp_path):
    plant(5000).to_parquet(tmp_path / "t.parquet", row_group_size=700)
    (lane,) = FileSource(SourceSpec(uri="t.parquet"), tmp_path).split(1)
    plain, eager = (PartitionReader(lane, FeatureSchema([Number("a")], "y")) for _ in range(2))
    while not plain.ended:
        rows = [[row for block in own.take(900, 1.0) for row in block.target.tolist()] for own in (plain, eager)]
        assert (rows[0], plain.cursor, plain.ended) == (rows[1], eager.cursor, eager.ended)
        while eager.read_ahead():
            pass
