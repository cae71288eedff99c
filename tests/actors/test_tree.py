"""Reports that are combined in a tree of workers."""

import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ssqp_stream as ssqp
from ssqp_actors import tree
from ssqp_actors.cluster import connection
from tests.support import actors, fitted, job, least_squares, plant

WORKERS = 5


@given(st.sets(st.integers(0, 2000), max_size=300), st.integers(1, 9))
def test_branches_hold_each_worker_once_and_in_order(workers, fan_out):
    found = tree.branches(dict.fromkeys(workers, ()), fan_out)
    assert [worker for own in found for worker in own] == sorted(workers)
    assert len(found) == min(fan_out, len(workers))
    assert all(len(own) <= -(-len(workers) // fan_out) for own in found)


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    frame, path = plant(30_000), tmp_path_factory.mktemp("tree") / "data.csv"
    frame.loc[::1000, "b"] = np.nan
    frame.to_csv(path, index=False)
    with connection(None):
        yield frame.dropna(), path


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fan_out", "verb", "solver"), [(1, "run", {"method": "skip"}), (2, "run", {}), (3, "solve", {})]
)
def test_any_shape_gives_the_flat_sum_s_model(table, monkeypatch, fan_out, verb, solver):
    monkeypatch.setattr(tree, "FAN_OUT", fan_out)
    tables = job(table[1], {"kind": "norm", "bound": 3}, solver=solver)
    flat, deep = (
        getattr(ssqp, verb)(tables | {"run": {"workers": WORKERS, "engine": own}}) for own in ("local", "ray")
    )
    assert (deep.rows, deep.rejections, deep.version) == (flat.rows, flat.rejections, flat.version)
    np.testing.assert_allclose(fitted(deep), fitted(flat), rtol=1e-9)


@pytest.mark.slow
def test_a_node_of_the_tree_is_killed(table, monkeypatch):
    """In a chain every worker but the last has a child, so two of any three are inner nodes."""
    monkeypatch.setattr(tree, "FAN_OUT", 1)
    victims = []

    def kill(iterate):
        if len(victims) < 3 and (alive := sorted(actors(os.getpid(), "SfoWorker"), key=lambda own: own.pid)):
            victims.append((alive[0].kill(), iterate.status)[1])

    result = ssqp.run(job(table[1], solver={"batch_size": 20}, run={"workers": 4}), callback=kill)
    assert victims == ["running"] * 3
    assert result.rows == {"used": len(table[0]), "rejected": 30}
    np.testing.assert_allclose(fitted(result), least_squares(table[0]), atol=1e-8)
