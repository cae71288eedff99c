from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

from ssqp_stream.features.schema import FeatureSchema
from ssqp_stream.features.transforms import Number
from ssqp_stream.io.base import Chunk
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.losses import LOSSES, Huber, Quantile, Squared
from ssqp_stream.problem.objective import Sampling
from ssqp_stream.problem.rows import Rows

FORMULAS = {
    "squared": lambda z, y: 0.5 * (y - z) ** 2,
    "huber": lambda z, y: special.huber(0.7, y - z),
    "logistic": lambda z, y: -special.xlogy(y, special.expit(z)) - special.xlogy(1 - y, special.expit(-z)),
    "poisson": lambda z, y: np.exp(z) - y * z,
    "quantile": lambda z, y: special.huber(0.7, y - z) / 1.4 + 0.7 / 4 + 0.3 * (y - z),
    "gamma": lambda z, y: 0.5 * deviances(y, z, 2),
    "tweedie": lambda z, y: 0.5 * deviances(y, z, 1.5),
}


def deviances(y, z, power):
    return sm.families.Tweedie(var_power=power)._resid_dev(y, np.exp(z))


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    return Rows(rng.standard_normal((700, 4)) + 0.5, rng.integers(2, size=700).astype(float), rng.random(700))


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("name", [name for name in LOSSES if name != "softmax"])
def test_a_sweep_matches_the_formula(name, intercept, rows):
    model = LinearModel({"huber": Huber(0.7), "quantile": Quantile(0.8, 0.7)}.get(name) or LOSSES[name](), 4, intercept)
    x, rows = np.linspace(-0.3, 0.4, model.size), replace(rows, target=rows.target + 0.5 * (name == "gamma"))

    def value(u):
        return FORMULAS[name](rows.features @ u[:4] + u[4:].sum(), rows.target) @ rows.weights

    expansion = model.sweep(x, rows).expansion
    assert expansion.value == pytest.approx(value(x))
    np.testing.assert_allclose(expansion.gradient, optimize.approx_fprime(x, value), rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(model.gradient(x, rows), expansion.gradient)
    hessian = optimize.approx_fprime(x, lambda u: model.gradient(u, rows))
    np.testing.assert_allclose(expansion.curvature.through(np.eye(model.size)), hessian, atol=0.02 * hessian.max())


def test_sampled_curvature_keeps_a_row_of_huge_leverage():
    features = np.random.default_rng(0).standard_normal((50_000, 4))
    features[123, 2] = 1e4
    model, rows = LinearModel(Squared(), 4, False), Rows.of(features)
    sampled = model.sweep(np.zeros(4), rows, Sampling(rate=0.02, probes=np.full((2, 4), 0.5))).expansion.curvature
    np.testing.assert_allclose(sampled.matrix.diagonal(), (features**2).sum(axis=0), rtol=0.15)


def test_a_change_of_shift_keeps_the_matrix():
    rng = np.random.default_rng(0)
    root = rng.standard_normal((9, 4))
    curvature, vector = Hessian(root.T @ root, rng.standard_normal(3)), rng.standard_normal(4)
    np.testing.assert_allclose(curvature.about(rng.standard_normal(3)) @ vector, curvature @ vector)
    np.testing.assert_allclose(curvature.centred().matrix[-1, :-1], 0, atol=1e-12)


@given(st.integers(0, 40), st.integers(1, 27), st.integers(0, 1000))
def test_vector_loops_handle_every_remainder_and_bad_row(count, width, seed):
    rng = np.random.default_rng(seed)
    X, y, x = rng.standard_normal((count, width)), rng.standard_normal(count), rng.standard_normal(width + 1)
    bad = rng.random(count) < 0.2 * (seed % 2)
    X[bad, rng.integers(width)] = rng.choice([np.nan, np.inf, 1e200])
    table = pa.table({f"x{j}": X[:, j] for j in range(width)} | {"y": y}).slice(start := min(count, seed % 3))
    converted = FeatureSchema([Number(f"x{j}") for j in range(width)], "y").convert(Chunk(table, 0, 1, str))
    np.testing.assert_array_equal(converted.rows.features, X[start:])
    assert sorted(converted.rejects) == np.flatnonzero(bad[start:]).tolist()

    sweep, A = LinearModel(Squared(), width, True).sweep(x, Rows.of(X, y)), np.column_stack([X, np.ones(count)])[~bad]
    assert sweep.tally.rejected == bad.sum()
    np.testing.assert_allclose(sweep.expansion.gradient, (A @ x - y[~bad]) @ A, atol=1e-10)
