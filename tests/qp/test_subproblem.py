import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import ssqp_stream as ssqp
from ssqp_stream.problem.constraints.base import Affine, Box, Constraints
from ssqp_stream.problem.hessian import Hessian
from ssqp_stream.problem.program import Program, Regulariser
from ssqp_stream.qp import backends
from ssqp_stream.qp.subproblem import StepQp


def compare(H, A, seed, gamma=math.inf, l1=0.0, tolerance=1e-6, backend=None):
    rng = np.random.default_rng(seed)
    count, size = A.shape
    inside, centre, gradient = rng.uniform(-0.5, 0.5, size), rng.standard_normal(size), 3 * rng.standard_normal(size)
    lower, upper = A @ inside - rng.random(count), A @ inside + rng.random(count)
    lower[0] = upper[0] = (A @ inside)[0]
    constraints = Constraints(size, [Affine(A, lower, upper), Box(np.full(size, -0.6), np.full(size, np.inf))])
    program = Program(None, Regulariser.of(size, l1, 0.1), constraints, centre, qp_backend=backend)
    qp = StepQp(program, Hessian(H), centre, gamma, damping=0.0)
    step = qp.solve(gradient, constraints.linearise(centre), np.zeros(count + size))

    u, v = cp.Variable(size), cp.Variable(nonneg=True)
    objective = (
        gradient @ u + 0.5 * cp.quad_form(u - centre, cp.psd_wrap(H)) + l1 * cp.norm1(u) + 0.05 * cp.sum_squares(u)
    )
    rows = [A @ u <= upper + v, A @ u >= lower - v, u >= -0.6] + ([v == 0] if gamma == math.inf else [])
    cp.Problem(cp.Minimize(objective + min(gamma, 1e3) * v), rows).solve(
        cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12
    )
    np.testing.assert_allclose(step.x, u.value, atol=tolerance)
    assert step.slack == pytest.approx(v.value, abs=tolerance)
    assert step.x.min() >= -0.6


def dense_problem(seed, size=6, count=30):
    rng = np.random.default_rng([seed, 1])
    root = rng.standard_normal((2 * size, size))
    return root.T @ root / size + 0.1 * np.eye(size), rng.standard_normal((count, size))


@given(st.integers(0, 10_000), st.sampled_from([math.inf, 100.0, 0.5]), st.sampled_from([0.0, 2.0]), st.integers(1, 40))
def test_the_step_is_cvxpys(seed, gamma, l1, count):
    compare(*dense_problem(seed, count=count), seed, gamma, l1, tolerance=1e-5)


def sparse_problem(size=500):
    H = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(size, size), format="csr")
    return H, sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(size - 1, size), format="csr")


def wrong(qp, warm):
    yield np.ones(len(qp.linear)), np.zeros(len(qp.lower))


@pytest.mark.parametrize("gamma", [math.inf, 5.0])
def test_a_large_sparse_step_needs_only_the_interior_point_method(gamma, monkeypatch):
    monkeypatch.setitem(backends.BACKENDS, "daqp", wrong)
    compare(*sparse_problem(), 0, gamma, tolerance=1e-5)


@pytest.mark.parametrize(("broken", "problem"), [("daqp", dense_problem(0)), ("piqp", sparse_problem())])
def test_a_wrong_answer_falls_back_to_the_other_back_end(broken, problem, monkeypatch):
    monkeypatch.setitem(backends.BACKENDS, broken, wrong)
    monkeypatch.setattr("ssqp_stream.qp.subproblem.solve_warm_active_set", lambda *arguments: False)
    compare(*problem, 0, tolerance=1e-5)


def test_a_step_with_few_active_rows_needs_no_back_end(monkeypatch):
    monkeypatch.setattr(backends, "solve", None)
    compare(*dense_problem(0, size=30, count=12), 0)


def test_repeated_rows():
    H, A = dense_problem(3)
    compare(H, np.vstack([A, A, 2 * A]), 3)


@pytest.fixture(params=backends.BACKENDS)
def alone(request, monkeypatch):
    """The name of a back end, while every other is broken."""
    for name in backends.BACKENDS.keys() - {request.param}:
        monkeypatch.setitem(backends.BACKENDS, name, wrong)
    monkeypatch.setattr("ssqp_stream.qp.subproblem.solve_warm_active_set", None)
    return request.param


@pytest.mark.parametrize(("gamma", "l1"), [(math.inf, 0.0), (0.5, 0.0), (100.0, 2.0)])
def test_each_back_end_takes_cvxpy_s_step(alone, gamma, l1):
    for seed, problem in enumerate([dense_problem(0), dense_problem(1, count=2), sparse_problem(100)]):
        compare(*problem, seed, gamma, l1, tolerance=1e-5, backend=alone)


@pytest.mark.parametrize("name", backends.BACKENDS)
@pytest.mark.parametrize("way", ["fit", "partial_fit"])
def test_the_setting_chooses_the_back_end(name, way, monkeypatch):
    calls, backend = [], backends.BACKENDS[name]
    monkeypatch.setitem(backends.BACKENDS, name, lambda *given: calls.append(1) or backend(*given))
    X = np.random.default_rng(0).normal(size=(2000, 3))
    model = ssqp.ConstrainedRegressor([ssqp.LinearBound(np.ones(3), upper=1)], solver={"qp": name})
    getattr(model, way)(X, X @ [1, 1, 2])
    assert (len(calls) > 0, model.coef_.sum()) == (True, pytest.approx(1))
    np.testing.assert_allclose(model.coef_, [0, 0, 1], atol=0.1)
