"""A model and its problem, with as many outputs as its loss has."""

from dataclasses import replace

from ssqp_stream.arrays import Array
from ssqp_stream.problem.constraints.build import as_constraints, model_program, named
from ssqp_stream.problem.group_lasso.groups import with_group_lasso
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.linear_model import LinearModel
from ssqp_stream.problem.losses import Loss, VectorLoss
from ssqp_stream.problem.outputs.model import MultiOutputModel
from ssqp_stream.problem.outputs.program import outputs_program
from ssqp_stream.problem.program import ModelTerms, Program
from ssqp_stream.problem.variables import Variables


def model_of(loss: Loss, width: int, intercept: bool, sparse: bool, first_order: bool) -> FeatureModel:
    kind = MultiOutputModel if isinstance(loss, VectorLoss) else LinearModel
    return kind(loss, width, intercept, sparse=sparse, first_order=first_order)


def one_output(model: FeatureModel, start: Array) -> tuple[Array, LinearModel]:
    """The start and the model for the `Variables` by which constraints and penalties name coefficients."""
    if isinstance(model, MultiOutputModel):
        return start[:: model.outputs], model.one_output
    assert isinstance(model, LinearModel)
    return start, model


def program_of(model: FeatureModel, variables: Variables, start: Array, terms: ModelTerms) -> Program:
    constraints = named(as_constraints(list(terms.constraints)))
    if isinstance(model, MultiOutputModel):
        return outputs_program(model, variables, start, replace(terms, constraints=constraints))
    program = model_program(variables, constraints, terms.l1, terms.l2, terms.standard_errors)
    return with_group_lasso(program, variables, terms.group_l1, terms.groups)
