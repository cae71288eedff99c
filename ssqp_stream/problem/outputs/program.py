"""The problem of fitting a model with several outputs, from that of one of them."""

from dataclasses import replace

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.errors import InputError
from ssqp_stream.problem.constraints.base import Constraints
from ssqp_stream.problem.constraints.build import found_penalties, model_program
from ssqp_stream.problem.group_lasso.groups import norms_across_outputs
from ssqp_stream.problem.inference.spec import Inference, Penalty
from ssqp_stream.problem.losses import Quantiles
from ssqp_stream.problem.low_rank import WIDE
from ssqp_stream.problem.outputs.constraints import NON_CROSSING, OutputConstraints, is_on_coefficients, non_crossing
from ssqp_stream.problem.outputs.model import MultiOutputModel
from ssqp_stream.problem.outputs.shifts import free_shifts, warnings_on_shifts
from ssqp_stream.problem.over_rows.rule import rules_in
from ssqp_stream.problem.program import ModelTerms, Program, Regulariser
from ssqp_stream.problem.variables import Variables


def outputs_program(model: MultiOutputModel, variables: Variables, start: Array, terms: ModelTerms) -> Program:
    """`variables` are those of one output. Every output has the same penalties."""
    _refuse_for_one_output(variables, terms)
    one = model_program(variables, [], terms.l1, terms.l2)
    members = OutputConstraints(model, variables).built(terms.constraints)
    if terms.non_crossing and isinstance(model.loss, Quantiles) and model.outputs > 1:
        if NON_CROSSING in (member.name for member in members):
            raise InputError(f"The constraint name {NON_CROSSING!r} is taken by the quantiles' own. Use another.")
        members.append(non_crossing(model))
    constraints = Constraints(model.size, members)
    penalties = found_penalties(variables, list(terms.constraints), one.inference.automatic_l2)
    inference = replace(
        one.inference,
        penalties=[_for_all_outputs(penalty, model.outputs) for penalty in penalties],
        rules=rules_in(constraints),
    )
    regulariser = Regulariser(
        np.repeat(one.regulariser.l1, model.outputs),
        np.repeat(one.regulariser.l2, model.outputs),
        norms_across_outputs(variables, model.outputs, terms.group_l1, terms.groups),
    )
    if model.wide and (setting := inference.needs_hessian or (regulariser.groups and "group_l1")):
        raise InputError(
            f"{setting} needs a whole Hessian, so at most {WIDE:,} coefficients over all the outputs."
            " Use fewer columns, or leave it out."
        )
    program = Program(model, regulariser, constraints, start, inference)
    if not model.loss.shift_invariant:
        return program
    written = zip(terms.constraints, members, strict=True)
    on_coefficients = [member for constraint, member in written if is_on_coefficients(constraint)]
    unpenalised = np.asarray(~model.table(_penalised(regulariser, inference)).any(axis=1))
    inference = replace(inference, warnings=warnings_on_shifts(model, on_coefficients, unpenalised))
    return replace(program, inference=inference, free_shifts=free_shifts(model, on_coefficients, unpenalised))


def _refuse_for_one_output(variables: Variables, terms: ModelTerms) -> None:
    settings = {"key": variables.spell_key is not None, "standard_errors": terms.standard_errors}
    for name in (name for name, given in settings.items() if given):
        raise InputError(f"{name} cannot go with several outputs. Leave out {name}, or fit one output at a time.")


def _for_all_outputs(penalty: Penalty, outputs: int) -> Penalty:
    columns = np.add.outer(penalty.columns * outputs, np.arange(outputs)).ravel()
    return Penalty(columns, None if penalty.scales is None else np.repeat(penalty.scales, outputs), penalty.ceiling)


def _penalised(regulariser: Regulariser, inference: Inference) -> Array:
    marks = regulariser.penalised.copy()
    for penalty in inference.penalties:
        marks[penalty.columns] = True
    return marks
