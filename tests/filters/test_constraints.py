"""Every estimator's weights satisfy the constraints, and are the best that do."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import ssqp_stream as ssqp
from tests import signals
from tests.signals import coloured, decibels, regressors
from tests.support import needs_data, read_log

Filter = ssqp.SetMembershipFilter
PATH = np.random.default_rng(5).standard_normal(140) * 0.9 ** np.arange(140)


def cases(size):
    ones = np.ones(size)
    return {
        "bounds": ([ssqp.CoefficientBounds(-0.5, 0.5)], lambda w: [cp.abs(w) <= 0.5]),
        "equality": ([ssqp.LinearBound(ones, 1, 1)], lambda w: [cp.sum(w) == 1]),
        "row": ([ssqp.LinearBound(ones, lower=0.5)], lambda w: [cp.sum(w) >= 0.5]),
        "norm": ([ssqp.NormBound(1.0)], lambda w: [cp.norm(w) <= 1]),
        "all": (
            [ssqp.CoefficientBounds(lower=-0.3), ssqp.LinearBound(ones, -1, -1), ssqp.NormBound(0.7)],
            lambda w: [w >= -0.3, cp.sum(w) == -1, cp.norm(w) <= 0.7],
        ),
    }


@pytest.mark.parametrize("kind", cases(1))
@pytest.mark.parametrize(("taps", "feedback", "within"), [(8, 0, 0.2), (36, 0, 0.5), (139, 1, 0.5), (140, 0, 3.0)])
def test_binding_constraints_give_cvxpy_s_error(taps, feedback, within, kind):
    u = coloured(8000)
    d = signals.echo(u, PATH[:taps])[0]
    X = np.hstack([regressors(u, taps), regressors(d, 1, 1)[:, :feedback]])
    constraints, limits = cases(X.shape[1])[kind]
    adaptive, w = Filter(taps, feedback=feedback, constraints=constraints), cp.Variable(X.shape[1])
    errors = []
    for part in np.split(np.arange(len(u)), 20):
        errors.append(adaptive.process(u[part], d[part])[1])
        w.value = adaptive.weights
        assert max(np.max(limit.violation()) for limit in limits(w)) < 1e-8
    factor = np.linalg.qr(np.column_stack([X, d]), "r")
    cp.Problem(cp.Minimize(cp.norm(factor[:, :-1] @ w - factor[:, -1])), limits(w)).solve(cp.CLARABEL)
    assert decibels(np.concatenate(errors)[5000:], (d - X @ w.value)[5000:]) < within


def test_complex_rows_and_a_norm_give_cvxpy_s_error():
    u = coloured(6000) + 1j * coloured(6000, 1)
    d, X, row = signals.echo(u, (1 + 1j) * PATH[:6])[0], regressors(u, 6), np.exp(0.7j * np.arange(6))
    adaptive, w = (
        Filter(6, constraints=[ssqp.LinearBound(row, 1j, 1j), ssqp.NormBound(1.5)]),
        cp.Variable(6, complex=True),
    )
    errors = adaptive.process(u, d)[1]
    cp.Problem(cp.Minimize(cp.norm(X @ cp.conj(w) - d)), [cp.conj(w) @ row == 1j, cp.norm(w) <= 1.5]).solve(cp.CLARABEL)
    assert np.vdot(adaptive.weights, row) == pytest.approx(1j, abs=1e-8)
    assert decibels(errors[3000:], (d - X @ w.value.conj())[3000:]) < 0.2


def test_a_dead_channel_takes_up_an_equality():
    u = coloured(3000)
    adaptive = Filter(1, constraints=[ssqp.LinearBound([1, 1], 1, 1)])
    adaptive.process(np.column_stack([u, 0 * u]), signals.echo(u, [3.0])[0])
    np.testing.assert_allclose(adaptive.weights, [3, -2], atol=0.01)


DRIFTS = pytest.mark.xfail(
    strict=True, reason="the free filter follows a plant that changes, and leaves the constraint"
)


@needs_data
@pytest.mark.parametrize(
    ("name", "order", "kind"),
    [
        ("emps", 3, "gain"),
        ("f16", 8, "signs"),
        ("f16", 8, "gain"),
        ("f16", 20, "gain"),
        ("exchanger", 4, "signs"),
        ("exchanger", 4, "gain"),
        pytest.param("emps", 3, "signs", marks=DRIFTS),
        pytest.param("f16", 20, "signs", marks=DRIFTS),
        pytest.param("robot_arm", 8, "signs", marks=DRIFTS),
        pytest.param("robot_arm", 8, "gain", marks=DRIFTS),
    ],
)
def test_a_constraint_that_the_batch_fit_satisfies_costs_under_a_decibel(name, order, kind):
    u, d, _, constraints = signals.plant(name, order)
    free, bound = (Filter(order, feedback=order, constraints=own).process(u, d)[1] for own in ([], [constraints[kind]]))
    assert signals.explained(d, bound) > signals.explained(d, free) - 1


@pytest.mark.parametrize("snr", [-10, 0, 10])
@pytest.mark.parametrize("seed", range(3))
def test_a_beamformer_is_within_a_decibel_of_the_sample_matrix_solution(snr, seed):
    X, look, sinr = signals.array_scene(2000, snr, seed)
    beam = ssqp.Beamformer(look)
    beam.process(X[:1000])
    beam = pickle.loads(pickle.dumps(beam))
    beam.process(X[1000:-1])
    assert np.vdot(beam.weights, X[-1]) == pytest.approx(beam.process(X[-1])[0])
    assert sinr(beam.weights) > sinr(signals.sample_matrix_weights(X, look)) - 1


def test_a_beamformer_job_keeps_its_responses_and_writes_its_output(tmp_path):
    X, look, _ = signals.array_scene(1500, 0, 0, elements=8)
    parts = {f"{name}{k}": part[:, k] for name, part in (("i", X.real), ("q", X.imag)) for k in range(8)}
    pd.DataFrame(parts).to_parquet(tmp_path / "x.parquet")
    null = np.exp(1j * np.pi * np.sin(np.radians(-60)) * np.arange(8))
    direct = ssqp.Beamformer([look, null], [1, 0], max_norm=0.36)
    expected = direct.process(X)
    assert np.linalg.norm(direct.weights) == pytest.approx(0.36, abs=1e-3)
    np.testing.assert_allclose([look, null] @ direct.weights.conj(), [1, 0], atol=1e-8)
    table = {"input": [{"i": f"i{k}", "q": f"q{k}"} for k in range(8)], "response": [1, 0], "max_norm": 0.36}
    pairs = [[[value.real, value.imag] for value in vector] for vector in (look, null)]
    for name, given in {"angles": [10, -60], "steering": pairs}.items():
        sink = {"uri": str(tmp_path / f"{name}.jsonl"), "records": "output"}
        job = {"source": {"uri": str(tmp_path / "x.parquet")}, "beamformer": table | {name: given}, "sink": [sink]}
        assert [entry["name"] for entry in ssqp.run(job).constraints] == ["response", "max_norm"]
        output = np.concatenate([block["output"] for block in read_log(tmp_path / f"{name}.jsonl")])
        assert decibels(expected.real[200:], (output - expected.real)[200:]) > 40


@pytest.mark.parametrize(
    ("make", "error", "mend"),
    [
        (lambda: ssqp.Beamformer(np.ones(4), max_norm=0.4), ssqp.InfeasibleError, "max_norm"),
        (lambda: ssqp.Beamformer(np.ones((2, 4)), [1, 0, 0]), ssqp.InputError, "one for each"),
        (lambda: ssqp.Beamformer(np.ones(4), 0), ssqp.InputError, "Every response is 0"),
        (lambda: ssqp.Beamformer([1, np.nan]), ssqp.InputError, "finite"),
        (lambda: ssqp.Beamformer(np.ones(4)).process(np.ones((4, 9))), ssqp.InputError, "each of the 4"),
        (lambda: ssqp.run({"beamformer": {"input": ["a", "b"]}}), ssqp.InputError, "either the angles"),
    ],
)
def test_a_beamformer_refuses_what_it_cannot_mean(make, error, mend):
    with pytest.raises(error, match=mend):
        make()
