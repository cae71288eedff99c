"""The choice of a solve's method. docs/methods.md states the rule."""

from ssqp_stream.errors import InputError
from ssqp_stream.problem.custom.objective import SampledObjective
from ssqp_stream.problem.low_rank import WIDE
from ssqp_stream.problem.outputs.model import MultiOutputModel
from ssqp_stream.problem.program import Program
from ssqp_stream.solvers.batch.barzilai_borwein import BarzilaiBorwein
from ssqp_stream.solvers.batch.dataset import Dataset
from ssqp_stream.solvers.batch.lbfgs import PreconditionedLbfgs
from ssqp_stream.solvers.batch.newton_cg import NewtonCg
from ssqp_stream.solvers.batch.resampling import Resampling
from ssqp_stream.solvers.batch.strategy import EpochStrategy
from ssqp_stream.solvers.batch.subsampled_newton import SubsampledNewton
from ssqp_stream.solvers.batch.working_set import WorkingSetLasso, suits_working_set
from ssqp_stream.solvers.paper.automatic_varas import AutomaticVaras
from ssqp_stream.solvers.paper.varas import Varas
from ssqp_stream.solvers.select import resampling_method
from ssqp_stream.solvers.settings import Settings


def _suits_lbfgs(program: Program) -> bool:
    model = program.objective
    is_free = not (program.constraints.members or program.regulariser.has_kinks)
    return isinstance(model, MultiOutputModel) and model.linked and not model.wide and is_free


def choose_epochs(program: Program, table: Dataset, settings: Settings) -> EpochStrategy:
    if settings.method in ("ssqp", "skip"):
        return Resampling(resampling_method(program, settings), table, settings)
    if settings.scheduled:
        return Varas(program, table, settings)
    if settings.method == "varas":
        return AutomaticVaras(program, table, settings)
    if _suits_lbfgs(program):
        return PreconditionedLbfgs(program, table, settings)
    if not program.objective.wide:
        return SubsampledNewton(program, settings)
    if settings.method == "newton":
        raise InputError(
            f"The newton method keeps a whole Hessian, so it takes at most {WIDE:,} variables. Leave method out."
        )
    if isinstance(program.objective, SampledObjective):
        return BarzilaiBorwein(program, settings.seed)
    if suits_working_set(program):
        return WorkingSetLasso(program, table, settings)
    return NewtonCg(program, settings.seed)
