"""The names under which classes are stored. A stored name never changes, so a class is free to move or be renamed."""

from importlib import import_module
from typing import Any

# State, which the codec writes field by field.
STATE_CLASSES = {
    "AdaGradSkipState": "solvers.paper.sparse.adagrad:AdaGradSkipState",
    "AdaGradStepSizes": "solvers.paper.sparse.adagrad:StepSizes",
    "AutomaticSkipState": "solvers.paper.automatic:AutomaticSkipState",
    "AutomaticSsqpState": "solvers.paper.automatic:AutomaticSsqpState",
    "AveragedSkipState": "solvers.paper.averaged_skip:AveragedSkipState",
    "ProbedSkipState": "solvers.paper.probed_skip:ProbedSkipState",
    "CheckedNewtonState": "solvers.newton.checked:CheckedNewtonState",
    "ColumnChange": "solvers.online.columns:ColumnChange",
    "Correction": "solvers.newton.correction:Correction",
    "Monitor": "solvers.statistics.monitor:Monitor",
    "Subsample": "problem.subsample:Subsample",
    "SubsampleRule": "problem.subsample:SubsampleRule",
    "Cursor": "io.base:Cursor",
    "Curvature": "problem.hessian:Hessian",
    "Expansion": "problem.hessian:QuadraticModel",
    "Factor": "problem.factored:FactoredHessian",
    "Group": "problem.inference.groups:Group",
    "Moments": "solvers.statistics.moments:Moments",
    "Statistics": "solvers.statistics.summaries:Summaries",
    "KeyedState": "solvers.keys.keyed:KeyedState",
    "Ledger": "runtime.scheduler:SourceProgress",
    "Point": "solvers.sqp_line_search:Iterate",
    "PooledState": "solvers.newton.state:OnlineNewtonState",
    "Remainder": "problem.over_rows.sampled:Remainder",
    "RowKeys": "problem.linear.row_keys:RowKeys",
    "RowSample": "problem.over_rows.sampled:Sample",
    "TightRows": "problem.over_rows.every_row:TightRows",
    "Rejects": "io.rejects:Rejects",
    "Rows": "problem.rows:Rows",
    "Sampling": "problem.objective:Sampling",
    "Sketch": "problem.low_rank:LowRankHessian",
    "SkipState": "solvers.paper.scheduled_skip:SkipState",
    "SolveState": "solvers.batch.loop:SolveState",
    "SparseSkipState": "solvers.paper.sparse.state:SparseSkipState",
    "SsqpState": "solvers.paper.ssqp:SsqpState",
    "SubsampledNewtonState": "solvers.newton.subsampled:SubsampledNewtonState",
    "Sweep": "problem.objective:PassResult",
    "Tally": "problem.objective:RowCounts",
    "TrackingState": "solvers.kalman.method:TrackingState",
    "WideState": "solvers.paper.averaged_sgd:AveragedSgdState",
}
_STORED_NAMES = {f"ssqp_stream.{place}": name for name, place in STATE_CLASSES.items()}


def stored_name(kind: type) -> str:
    return _STORED_NAMES[f"{kind.__module__}:{kind.__name__}"]


def stored_class(name: str) -> Any:
    module, _, attribute = STATE_CLASSES[name].partition(":")
    return getattr(import_module(f"ssqp_stream.{module}"), attribute)
