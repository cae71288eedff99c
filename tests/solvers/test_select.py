"""The `method` of a result is the code that ran."""

import sys

import numpy as np
import pytest

import ssqp_stream as ssqp
from benchmarks import abilities

# A function that only this method calls.
CODE = {
    "newton": {"OnlineNewton._update", "SubsampledNewton.candidate"},
    "skip": {"ScheduledSkip._qp_metric", "AutomaticSkip._qp_metric", "AveragedSkip._expected"},
    "ssqp": {"Ssqp._take_steps"},
    "varas": {"run_epoch"},
    "averaged_sgd": {"AveragedSgd._expected"},
    "barzilai_borwein": {"BarzilaiBorwein.candidate"},
    "newton_cg": {"_Search._on_face"},
}


def traced(call):
    """The result, and the names of the methods whose code it ran."""
    called = set()
    sys.setprofile(lambda frame, event, argument: called.add(frame.f_code.co_qualname))
    try:
        result = call()
    finally:
        sys.setprofile(None)
    return result, {name for name, functions in CODE.items() if functions & called}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("verb", "width", "solver", "expected"),
    [
        ("partial_fit", 3, {}, "newton"),
        ("partial_fit", 3, {"L": 1.5}, "skip"),
        ("partial_fit", 3, {"L": 1.5, "method": "ssqp"}, "ssqp"),
        ("partial_fit", 3, {"method": "newton"}, "newton"),
        ("partial_fit", 3, {"method": "skip"}, "skip"),
        ("partial_fit", 3, {"method": "ssqp"}, "ssqp"),
        ("partial_fit", 2100, {}, "averaged_sgd"),
        ("partial_fit", 2100, {"method": "skip"}, "skip"),
        ("fit", 3, {"method": "varas"}, "varas"),
        ("fit", 3, {}, "newton"),
        ("fit", 3, {"L": 1.0}, "varas"),
        ("fit", 3, {"L": 1.5, "method": "skip", "max_passes": 4}, "skip"),
        ("fit", 2100, {"max_passes": 4}, "newton_cg"),
    ],
)
def test_the_reported_method_is_the_code_that_ran(verb, width, solver, expected):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((600, width)), rng.standard_normal(600)
    learn = getattr(ssqp.ConstrainedRegressor([ssqp.NormBound(0.01)], solver=solver), verb)
    learn(X, y)
    result, ran = traced(lambda: learn(X, y).result_)
    assert ({result.method}, ran) == ({expected}, {expected})


def test_the_manuals_table_is_the_codes():
    page = abilities.PAGE.read_text()
    assert "| `kalman` |" in page
    assert abilities.with_table(page) == page


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"memory": "auto", "solver": {"gamma": 9}}, 'memory = "auto" cannot go with gamma. Leave out gamma, or give'),
        ({"solver": {"mu": 0}}, 'mu = 0 cannot go with the default method. Use method = "ssqp", or give mu above 0.'),
        ({"solver": {"method": "varas"}}, "VARAS needs the whole table, so it cannot stream. Solve, or use"),
    ],
)
def test_a_refusal_names_both_settings_and_a_way_out(given, message):
    with pytest.raises(ssqp.InputError, match=message):
        ssqp.ConstrainedRegressor(**given).partial_fit([[1.0], [2.0]], [1, 2])


def test_a_stream_cannot_gain_what_its_method_lacks():
    model = ssqp.ConstrainedRegressor(solver={"L": 2.0}).partial_fit([[1.0], [2.0]], [1, 2])
    with pytest.raises(ssqp.InputError, match=r"standard_errors cannot go with the method .* or start afresh"):
        model.set_params(standard_errors=True).partial_fit([[3.0]], [3])
    assert model.set_params(standard_errors=False).partial_fit([[3.0]], [3]).result_.rows["used"] == 3
