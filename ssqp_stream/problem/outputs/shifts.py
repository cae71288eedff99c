"""Under softmax, adding one number to a column's coefficients for all the classes changes no probability.

Such a shift is free if no penalty or constraint notices it. If only constraints do, a shift may be all it takes to meet
them, which is unlikely to be what their author meant.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from ssqp_stream.arrays import Array, Matrix, used_columns
from ssqp_stream.problem.constraints.base import Affine, Block, Box
from ssqp_stream.problem.outputs.blocks import OnEachOutput
from ssqp_stream.problem.outputs.model import MultiOutputModel
from ssqp_stream.problem.program import FreeShifts

_COSTS_NOTHING = (
    "Only the differences between classes matter, so moving all of them alike can meet the constraint {name!r} without"
    " changing any prediction. Add l2, or constrain a difference."
)


def _as_rows(member: Block | Box, size: int) -> Affine:
    """A curved constraint counts as bounds on both sides of each variable that it may depend on."""
    if isinstance(member, Affine):
        return Affine(sp.csr_array(member.matrix), member.lower, member.upper)
    if isinstance(member, Box):
        bounded = np.flatnonzero(np.isfinite(member.lower) | np.isfinite(member.upper))
        return Affine(sp.eye_array(size, format="csr")[bounded], member.lower[bounded], member.upper[bounded])
    chosen = np.flatnonzero(np.resize(member.chosen if isinstance(member, OnEachOutput) else True, size))
    return Affine(sp.eye_array(size, format="csr")[chosen], np.zeros(len(chosen)), np.zeros(len(chosen)))


def _responses(rows: Affine, model: MultiOutputModel) -> Matrix:
    """How much each row's value rises with each column's shift."""
    shifts = sp.kron(sp.eye_array(model.size // model.outputs), np.ones((model.outputs, 1)), format="csr")
    responses = sp.csr_array(rows.matrix @ shifts)
    responses.eliminate_zeros()
    return responses


def free_shifts(model: MultiOutputModel, members: Sequence[Block | Box], unpenalised: Array) -> FreeShifts:
    """`members` are the constraints on coefficients, and `unpenalised` marks columns."""
    free = unpenalised.copy()
    for member in members:
        free[used_columns(_responses(_as_rows(member, model.size), model))] = False
    return FreeShifts(np.flatnonzero(free), model.outputs)


def warnings_on_shifts(model: MultiOutputModel, members: Sequence[Block | Box], unpenalised: Array) -> list[str]:
    """For each constraint whose every row can be met by a shift that nothing holds back."""
    each = [_as_rows(member, model.size) for member in members]
    responses = [_responses(rows, model) for rows in each]
    capped = np.zeros(len(unpenalised), bool)
    floored = np.zeros(len(unpenalised), bool)
    involved = np.zeros(model.size, bool)
    for rows, response in zip(each, responses, strict=True):
        entries = response.tocoo()
        has_upper = np.isfinite(rows.upper)[entries.row]
        has_lower = np.isfinite(rows.lower)[entries.row]
        capped[entries.col[np.where(entries.data > 0, has_upper, has_lower)]] = True
        floored[entries.col[np.where(entries.data > 0, has_lower, has_upper)]] = True
        involved[used_columns(rows.matrix)] = True
    is_open = unpenalised & ~(capped & floored & (model.table(involved).sum(axis=1) > 1))
    met = (np.all(abs(response) @ (1.0 * is_open)) and response.shape[0] for response in responses)
    return [_COSTS_NOTHING.format(name=member.name) for member, is_met in zip(members, met, strict=True) if is_met]
