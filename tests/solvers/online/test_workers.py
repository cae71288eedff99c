"""Several workers, as threads of an estimator or of the local engine, against one."""

import pickle
import random
import time

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone

import ssqp_stream as ssqp
from benchmarks import sparse as benchmark
from ssqp_stream.errors import WorkerStateLostError
from ssqp_stream.runtime.local_engine import LocalPool
from ssqp_stream.runtime.worker import BaseWorker
from ssqp_stream.solvers.online.workers import WorkerState
from ssqp_stream.solvers.paper.sparse.replicas import Replicas
from tests.runtime.test_sparse_jobs import EITHER, text_job
from tests.sparse_problems import LOSSES, counts, estimator, messages, objective, optimum
from tests.support import fitted, job, least_squares, needs_data, plant

pytestmark = pytest.mark.filterwarnings("ignore:delta has no effect", "ignore:Forgetting old rows")
TWO = {"workers": 2, "engine": "local"}


def assert_as_good_as_one(workers, loss, change=lambda X, y: (X, y), **parameters):
    """On held-out rows. A Poisson loss is mostly a constant, so the gain over the best constant is compared too."""
    X, y = change(*counts(loss, 12_000))
    test, target = counts(loss, 4000, seed=1)
    one, many = (estimator(loss, n_jobs=count, **parameters).partial_fit(X, y) for count in (1, workers))
    assert many.result_.rows == one.result_.rows
    assert many.result_.feasible
    constant = objective(loss, estimator(loss).fit(0 * test[:, :1], target), test[:, :1], target)
    alone, together = (objective(loss, model, test, target) for model in (one, many))
    assert together < 1.03 * alone
    assert constant - together > 0.8 * (constant - alone)


def with_value(row, value):
    def change(X, y):
        X.data[X.indptr[row + 1] - 1] *= value
        return X, y

    return change


def with_stored_zeros(X, y):
    X.data[X.indices % 7 == 5] = 0.0
    return X, y


def with_gaps(X, y):
    y[::50] = np.nan
    return X, y


@pytest.mark.parametrize("workers", [2, 8])
@pytest.mark.parametrize("loss", LOSSES)
def test_sparse_workers_learn_as_much_as_one(loss, workers):
    bound = ssqp.PredictionBound(counts(loss)[0][:40], upper=-0.3)
    assert_as_good_as_one(workers, loss, constraints=[bound])


AWKWARD = {
    "a wild value": {"change": with_value(5000, 999)},
    "a wild first value": {"change": with_value(300, 1e6)},
    "stored zeros": {"change": with_stored_zeros},
    "gaps": {"change": with_gaps},
    "no intercept": {"fit_intercept": False},
    "penalties": {"l1": 3e-4, "l2": 1e-3},
    "memory": {"memory": 3000},
    "a QP at each step": {"solver": {"method": "ssqp"}},
}


@pytest.mark.parametrize("case", AWKWARD)
def test_sparse_workers_take_awkward_rows_as_one_does(case):
    assert_as_good_as_one(4, "squared", **AWKWARD[case])


def test_sparse_workers_near_cvxpys_optimum():
    X, y = counts("squared")
    best = optimum("squared", X, y, lambda w, b: [X[:40] @ w + b <= -0.3], l2=2e-3)
    model = estimator("squared", [ssqp.PredictionBound(X[:40], upper=-0.3)], l2=2e-3, n_jobs=4)
    for _ in range(8):
        model.partial_fit(X, y)
    assert -1e-7 < objective("squared", model, X, y, l2=2e-3) - best < 0.02 * best


def test_sparse_workers_keep_groups_level():
    frame = messages(6000)
    parity = ssqp.Parity("city", 0.2)
    model = ssqp.ConstrainedClassifier([parity], text=["text"], categorical=["city"], hash=14, n_jobs=3)
    scores = model.partial_fit(frame.drop(columns="y"), frame["y"]).decision_function(frame)
    assert np.ptp(frame.assign(score=scores).groupby("city")["score"].mean()) == pytest.approx(0.2, abs=1e-6)


def test_sparse_workers_go_on_from_a_solve_in_any_units():
    X, y = counts("squared", 9000)
    units = 2.0 ** np.random.default_rng(0).integers(-20, 20, X.shape[1])
    X = X @ sp.diags_array(units)
    errors = []
    for count in (1, 4):
        model = estimator("squared", l2=1e-4 * units**2, n_jobs=count).fit(X[:4000], y[:4000])
        model.partial_fit(X[4000:8000], y[4000:8000])
        errors.append(np.mean((model.predict(X[8000:]) - y[8000:]) ** 2))
    assert errors[1] < 1.03 * errors[0]


@settings(max_examples=5)
@given(st.integers(0, 10**6), st.sampled_from(list(LOSSES)))
def test_threads_depend_on_neither_units_nor_chunks_nor_pickling(seed, loss):
    X, y = counts(loss)
    rng = np.random.default_rng(seed)
    units = 2.0 ** rng.integers(-40, 40, X.shape[1])
    scaled = X @ sp.diags_array(units)
    parts = estimator(loss, n_jobs=3)
    for part in np.split(np.arange(len(y)), np.unique(rng.integers(50, len(y), 4))):
        parts = pickle.loads(pickle.dumps(parts.partial_fit(scaled[part], y[part])))
    whole = estimator(loss, n_jobs=3).partial_fit(X, y)
    np.testing.assert_allclose(parts.coef_ * units, whole.coef_, rtol=1e-6, atol=1e-9)


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize("name", ["amazon_access", "clinc150"])
def test_real_tables_lose_under_three_percent_on_eight_workers(name):
    one, eight = benchmark.on_workers(name, 0, (1, 8))
    assert eight.violation < 1e-9
    assert eight.loss < 1.03 * one.loss


@settings(max_examples=30)
@given(st.lists(st.tuples(st.sets(st.integers(0, 2), min_size=1), st.sets(st.integers(0, 198))), max_size=8))
def test_a_worker_that_has_missed_rounds_is_brought_up_to_date(rounds):
    table = np.zeros((200, 4))
    replicas = Replicas()
    workers = [WorkerState() for _ in range(3)]
    for number, (ready, changed) in enumerate(rounds):
        for worker in ready:
            update = replicas.update_for(worker, table)
            np.testing.assert_array_equal(update.applied(workers[worker], len(table)), table)
        replicas.confirm(ready)
        table[[*changed, -1]] = number + 1
        replicas.note(np.array(sorted(changed), int))


def test_a_restarted_worker_refuses_to_go_on_from_a_copy_that_it_lacks():
    table = np.ones((5, 4))
    replicas = Replicas()
    replicas.confirm([0])
    with pytest.raises(WorkerStateLostError):
        replicas.update_for(0, table).applied(WorkerState(), len(table))


@pytest.fixture
def texts(tmp_path):
    messages(5000).to_csv(path := tmp_path / "data.csv", index=False)
    return path


@pytest.fixture
def replies(monkeypatch):
    """The bytes of each reply that a worker gives."""
    sizes = []
    original = LocalPool.map

    def noted(pool, method, arguments):
        answers = original(pool, method, arguments)
        sizes.extend(len(pickle.dumps(answer)) for answer in answers.values())
        return answers

    monkeypatch.setattr(LocalPool, "map", noted)
    return sizes


@EITHER
def test_one_worker_in_another_process_takes_the_solvers_own_steps(texts, monkeypatch, hashed):
    here = ssqp.run(text_job(texts, hashed))
    monkeypatch.setattr(LocalPool, "in_process", False)
    there = ssqp.run(text_job(texts, hashed))
    assert there.coefficients.keys() == here.coefficients.keys()
    np.testing.assert_allclose(fitted(there), fitted(here), rtol=1e-7, atol=1e-9)


@EITHER
def test_the_model_depends_neither_on_timing_nor_on_workers_that_lose_their_state(texts, monkeypatch, hashed):
    tables = text_job(texts, hashed, run=TWO | {"checkpoint_every": 1e-3})
    calm = ssqp.run(tables)
    original = BaseWorker._seek
    calls = []

    def erratic(worker, cursors):
        time.sleep(random.uniform(0, 0.004))
        calls.append(worker)
        if len(calls) in (9, 20):
            worker.kept = WorkerState()
        return original(worker, cursors)

    monkeypatch.setattr(BaseWorker, "_seek", erratic)
    troubled = ssqp.run(tables)
    assert len(calls) > 20
    assert (troubled.rows, troubled.coefficients) == (calm.rows, calm.coefficients)


def test_a_live_category_gains_levels_without_its_rows_leaving_the_workers(tmp_path, replies):
    frame = plant(60_000).assign(shop=np.repeat(list("pqrs"), 15_000))
    frame["y"] += frame["shop"] == "s"
    (folder := tmp_path / "rows").mkdir()
    tables = job(folder, model={"categorical": ["shop"]}, run=TWO | {"state": str(tmp_path / "state")})
    for number, part in enumerate((frame[:100], frame[100:])):
        part.assign(shop=part["shop"].mask(part.index == 0, "q")).to_parquet(folder / f"{number}.parquet")
        result = ssqp.run(tables)
    assert result.coefficients["shop=s"] - result.coefficients["shop=r"] == pytest.approx(1, abs=0.01)
    assert sum(replies) < 8 * len(frame)


def test_workers_measure_the_statistics_and_keep_the_rows(tmp_path, replies):
    frame = plant(400_000, noise=1.0)
    frame["team"] = np.where(frame["a"] > 0, "m", "f")
    frame.to_parquet(tmp_path / "data.parquet", row_group_size=10_000)
    model = {"features": ["a", "b", "c"], "standard_errors": True, "splines": {"b": 4}}
    tables = job(tmp_path / "data.parquet", {"kind": "parity", "group": "team", "bound": 1.0}, model=model, run=TWO)
    result = ssqp.run(tables)
    assert sum(replies) < 16 * len(frame)
    design = np.column_stack([frame[["b", "c"]], np.ones(len(frame))])
    slope = 1 / np.ptp(frame.groupby("team")["a"].mean())
    noise = np.linalg.lstsq(design, frame["y"] - slope * frame["a"], rcond=None)[1][0] / len(frame)
    assert result.coefficients["a"] == pytest.approx(slope, rel=0.01)
    assert result.standard_errors["c"] == pytest.approx(np.sqrt(noise / len(frame)), rel=0.02)


@pytest.mark.parametrize("verb", ["fit", "partial_fit"])
@pytest.mark.parametrize("n_jobs", [3, -1])
def test_threads_find_least_squares(verb, n_jobs):
    frame = plant(50_000)
    model = getattr(ssqp.ConstrainedRegressor(n_jobs=n_jobs), verb)(frame[["a", "b", "c"]], frame["y"])
    np.testing.assert_allclose([*model.coef_, model.intercept_], least_squares(frame), atol=1e-10)
    assert model.result_.rows["used"] == len(frame)


def test_threads_solve_a_sparse_table_and_one_of_fewer_rows_than_threads():
    X, y = counts("logistic")
    model = estimator("logistic", [ssqp.PredictionBound(X[:40], upper=-0.3)], l2=2e-3)
    assert clone(model).set_params(n_jobs=3).fit(X, y).result_.objective == pytest.approx(
        model.fit(X, y).result_.objective, rel=1e-7
    )
    assert ssqp.ConstrainedRegressor(n_jobs=8).fit([[0.0], [1.0]], [1.0, 3.0]).coef_ == pytest.approx([2.0])


def test_the_number_of_threads_may_change_in_mid_stream():
    frame = plant(9000)
    model = ssqp.ConstrainedRegressor(standard_errors=True)
    for n_jobs, part in zip((None, 3, 2, 1), np.array_split(np.arange(len(frame)), 4), strict=True):
        model = pickle.loads(pickle.dumps(model.set_params(n_jobs=n_jobs)))
        model.partial_fit(frame[["a", "b", "c"]].iloc[part], frame["y"].iloc[part])
    np.testing.assert_allclose([*model.coef_, model.intercept_], least_squares(frame), atol=1e-10)
    assert model.standard_errors_["a"] == pytest.approx(0.1 / np.sqrt(len(frame)), rel=0.05)


@pytest.mark.parametrize("n_jobs", [0, 1.5, "2", True])
def test_a_number_of_threads_that_is_none_is_refused(n_jobs):
    with pytest.raises(ssqp.InputError, match="n_jobs is"):
        ssqp.ConstrainedRegressor(n_jobs=n_jobs).fit([[0.0], [1.0]], [0.0, 1.0])


@pytest.mark.parametrize("tables", [{"solver": {"memory": "auto"}}, {"model": {"lags": {"a": 1}}}])
def test_a_job_that_learns_in_order_says_that_workers_will_not_help(data, caplog, tables):
    ssqp.run(job(data, **tables))
    assert "in order" not in caplog.text
    ssqp.run(job(data, run=TWO, **tables))
    assert "[run] workers will not speed up the learning" in caplog.text
