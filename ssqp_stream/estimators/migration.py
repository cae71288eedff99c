"""Reads what an estimator had learnt from the private attributes in an unversioned pickle."""

from typing import Any

from ssqp_stream.problem.constraints.definition import Constraint
from ssqp_stream.solvers.settings import Settings
from ssqp_stream.storage.codec import encode

PRIVATE_ATTRIBUTES = ("_learner", "_solved", "_seed", "_names", "_seconds")


def migrated_fit(old: dict[str, Any], constraints: list[Constraint], settings: Settings) -> dict[str, Any]:
    """In the form of `FittedModel.export`."""
    numerical: dict[str, Any] = {"learner": None, "solved": None}
    result = None
    if "_solved" in old:
        program, expansion, counts = old["_seed"]
        start, result = old["_solved"]
        numerical |= {"start": start, "solved": [counts, expansion]}
        result = {"method": "barzilai_borwein" if program.objective.wide else "newton", **result}
    else:
        learner = old["_learner"]
        program = learner.method.program
        settings = learner.method.settings
        numerical["start"] = program.start
        numerical["learner"] = {
            "state": learner.method.state,
            "taken": learner._plan.rows - learner._wanted,
            "waiting": learner._waiting,
            "sums": learner._report and learner._report.sweep,
            "polished": learner._settled,
        }
    model = program.objective
    definition = {
        "names": old["_names"],
        "loss": {"name": model.loss.name, "delta": vars(model.loss)["parameter"]},
        "intercept": model.intercept,
        "constraints": constraints,
        "l1": old["l1"],
        "l2": old["l2"],
        "settings": Settings(**vars(settings)).model_dump(),
    }
    seconds = result["seconds"] if result else old["_seconds"]
    return {"definition": definition, "numerical": encode(numerical), "result": result, "seconds": seconds}
