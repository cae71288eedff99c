"""Whether the constraints can all hold, and if not, which conflict and by how little."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ssqp_stream.arrays import Array, Matrix, beside, row_norms, scale_rows
from ssqp_stream.errors import StepFailedError
from ssqp_stream.problem.constraints.base import Affine, Block, Box, Constraints, Linearisation
from ssqp_stream.problem.custom.callbacks import ConfinedBlock
from ssqp_stream.problem.hessian import Hessian, QuadraticModel
from ssqp_stream.problem.implicit import ImplicitHessian
from ssqp_stream.problem.low_rank import LowRankHessian
from ssqp_stream.problem.program import Program, Regulariser
from ssqp_stream.qp.preconditioner import Metric
from ssqp_stream.solvers.infeasibility import proves_conflict
from ssqp_stream.solvers.sqp_line_search import Iterate, LineSearchSqp, SmoothFunction, project_feasible

# A row whose force at the least violation is less than this share of the largest is not in the conflict.
_IN_CONFLICT = 1e-7


@dataclass(frozen=True)
class Conflict:
    """Constraints that cannot all hold."""

    x: Array  # the point whose largest violation, in the user's units, is least
    rows: dict[str, list[int]]  # the constraints in conflict, and the rows of each that decide it, from 0
    smallest_bounds: dict[str, tuple[float, list[int]]] = field(default_factory=dict)  # with the others unchanged


def find_feasible_point(program: Program, curvature: Hessian | None = None) -> Array | Conflict:
    """A point that satisfies the constraints, or their conflict. `curvature` gives the variables their scales.

    If neither can be shown, the point is the best that was found.
    """
    if program.objective.sparse and program.objective.wide:
        return _on_support(program)
    return _search(program, curvature)


def _on_support(program: Program) -> Array | Conflict:
    """Only the few columns that constraints name need move. Their rows give them scales."""
    if program.constraints.is_feasible(program.start):
        return program.start
    columns = np.union1d(program.constraints.support(), np.flatnonzero(program.start))
    part = program.restricted(columns)
    metric = LowRankHessian.of_diagonal(part.constraints.column_scales(part.start) ** 2)
    # An implicit metric takes in the curved constraints' exact curvature.
    exact = metric if part.constraints.affine else ImplicitHessian.of_sketch(metric, metric.__matmul__)
    found = _search(part, exact)
    x = np.zeros(len(program.start))
    x[columns] = found.x if isinstance(found, Conflict) else found
    return replace(found, x=x) if isinstance(found, Conflict) else x


def _search(program: Program, curvature: Hessian | None) -> Array | Conflict:
    constraints = program.constraints
    start = Iterate.first(program)
    if constraints.is_feasible(start.x):
        return start.x
    sizes = np.ones(constraints.size) if constraints.units is None else program.sizes(start.x)
    curvature = curvature or Hessian.diagonal(1 / sizes**2)
    crossed = (constraints.box_lower > constraints.box_upper).any() or (constraints.lower > constraints.upper).any()
    if not crossed:
        x = project_feasible(program, curvature, start, patience=10).x
        if constraints.is_feasible(x):
            return x
        start = replace(start, x=min(start.x, x, key=lambda u: constraints.excess(constraints.values(u)).max()))
    blocks = [_as_block(member) for member in constraints.members]
    # A function that may not be called outside the bounds cannot show what wider bounds would gain.
    confined = not crossed and any(isinstance(block, ConfinedBlock) for block in blocks)
    slackened = constraints.blocks if confined else blocks
    least = _least_slack(replace(program, start=start.x), curvature, blocks, slackened)
    x = least.x
    if constraints.is_feasible(constraints.clip(x)):
        return constraints.clip(x)
    as_rows = Constraints(len(x), blocks, constraints.units)
    if not crossed and not proves_conflict(as_rows, x, least.multipliers):
        # Rows in very different units can stall that search. Distance from each row is better conditioned.
        least = _least_slack(replace(program, start=x), curvature, blocks, slackened, by_distance=True)
        if not proves_conflict(as_rows, least.x, least.multipliers):
            return project_feasible(program, curvature, replace(start, x=least.x)).x
    smallest = {}
    for block in blocks:
        if block.name in least.deciding and block.symmetric_bound is not None:
            alone = _least_slack(replace(program, start=x), curvature, blocks, [block])
            if block.name in alone.deciding:
                smallest[block.name] = (block.symmetric_bound + alone.slack, alone.deciding[block.name])
    return Conflict(x, least.deciding, smallest)


def _as_block(member: Block | Box) -> Block:
    if isinstance(member, Block):
        return member
    block = Affine(sp.eye_array(len(member.lower), format="csr"), member.lower, member.upper)
    block.name = member.name
    return block


class _Slackened(Block):
    """Each finite end of a block as a row ±c(x) − reach·v ≤ ±end, in the variables (z, v) of x = origin + root·z."""

    def __init__(self, block: Block, reach: Array, origin: Array, root: Matrix) -> None:
        above = np.flatnonzero(np.isfinite(block.upper))
        below = np.flatnonzero(np.isfinite(block.lower))
        self.index = np.concatenate([above, below])
        self.block = block
        self.reach = 1.0 * reach[self.index]
        self.origin = origin
        self.root = root
        self.signs = np.concatenate([np.ones(len(above)), -np.ones(len(below))])
        super().__init__(np.full(len(self.index), -np.inf), np.concatenate([block.upper[above], -block.lower[below]]))
        self.name = block.name
        self.affine = block.affine

    def _original(self, x: Array) -> Array:
        return np.asarray(self.origin + self.root @ x[:-1])

    def values(self, x: Array) -> Array:
        return np.asarray(self.signs * self.block.values(self._original(x))[self.index] - self.reach * x[-1])

    def jacobian(self, x: Array) -> Matrix:
        rows = scale_rows(self.block.jacobian(self._original(x))[self.index], self.signs)
        return beside(rows @ self.root, -self.reach)

    def curvature(self, x: Array, multipliers: Array) -> Hessian | None:
        signed = np.bincount(self.index, self.signs * multipliers, len(self.block.lower))
        curvature = self.block.curvature(self._original(x), signed)
        if curvature is None:
            return None
        return Hessian(sp.block_diag([curvature.through(self.root), [[0.0]]], format="csr"))


class _LeastSlack(NamedTuple):
    """The point that needs the least slack."""

    x: Array
    slack: float
    deciding: dict[str, list[int]]  # for each block, the rows that decide the slack
    multipliers: Array  # of all the blocks' rows


def _least_slack(
    program: Program, curvature: Hessian, blocks: list[Block], slackened: list[Block], by_distance: bool = False
) -> _LeastSlack:
    """Minimise the slack v by which the `slackened` blocks are widened: a phase-one problem."""
    root = _directions(program, curvature, blocks)
    size = root.shape[1] + 1
    reaches = [
        row_norms(block.jacobian(program.start) @ root)
        if by_distance and block in slackened
        else np.full(len(block.lower), block in slackened)
        for block in blocks
    ]
    rows = [_Slackened(block, reach, program.start, root) for block, reach in zip(blocks, reaches, strict=True)]
    lifted = Constraints(size, [*rows, Box(np.append(np.full(size - 1, -np.inf), 0.0), np.full(size, np.inf))])
    if lifted.affine:
        z, multipliers = _simplex(lifted)
    else:
        z, multipliers = _proximal(Program(program.objective, Regulariser.of(size), lifted, np.zeros(size)))
    x = program.start + root @ z[:-1]
    weights = np.abs(multipliers[: lifted.count])
    if len(slackened) < len(blocks) and lifted.excess(lifted.values(z)).max() > 1e-4 * z[-1]:
        # The rows that were given no slack conflict among themselves.
        return _LeastSlack(x, 0.0, {}, np.empty(0))
    deciding = {}
    signed = []
    shares = weights * row_norms(lifted.jacobian(z))
    for block, part in zip(rows, lifted.slices, strict=True):
        signed.append(np.bincount(block.index, block.signs * weights[part], len(block.block.lower)))
        if z[-1] > 0:
            found = block.index[shares[part] > _IN_CONFLICT * shares.max()]
            if len(found):
                deciding[block.name] = sorted(set(found.tolist()))
    return _LeastSlack(x, float(z[-1]), deciding, np.concatenate(signed))


def _directions(program: Program, curvature: Hessian, blocks: list[Block]) -> Matrix:
    """Well-scaled directions for x. Along one that no affine row sees, a solver would chase rounding error."""
    root = Metric(Hessian.diagonal(curvature.entries) if isinstance(curvature, LowRankHessian) else curvature).root
    if sp.issparse(root) or not all(block.affine for block in blocks):
        return root
    bounded = [np.flatnonzero(np.isfinite(block.lower) | np.isfinite(block.upper)) for block in blocks]
    rows = np.vstack([b.jacobian(program.start)[index] @ root for b, index in zip(blocks, bounded, strict=True)])
    rows = scale_rows(rows, 1 / np.maximum(row_norms(rows), np.finfo(float).tiny))
    _, values, vectors = np.linalg.svd(rows, full_matrices=False)
    seen = values > 1e-9 * values[0] if values[0] else values == 0
    return root @ vectors[seen].T / np.where(values[0], values[seen], 1.0)


def _units(rows: Linearisation) -> tuple[Array, Array]:
    """The rows' lengths, and units for (z, v) in which the farthest violated row is 1 away and needs a slack of 1."""
    lengths = row_norms(rows.jacobian[:, :-1])
    excess = rows.values - rows.upper
    lengths[lengths == 0] = 1.0
    worst = int(np.argmax(excess / lengths))
    distance = abs(excess[worst]) or 1.0
    reach = -float(rows.jacobian[[worst]][:, [-1]].sum()) or 1.0
    return lengths, np.append(np.full(rows.jacobian.shape[1] - 1, distance / lengths[worst]), distance / reach)


def _simplex(lifted: Constraints) -> tuple[Array, Array]:
    """A vertex names a smallest conflict. HiGHS drops tiny entries, so it gets them scaled."""
    from scipy.optimize import linprog

    rows = lifted.linearise(np.zeros(lifted.size))
    lengths, units = _units(rows)
    matrix = sp.csr_array(rows.jacobian) @ sp.diags_array(units)
    lengths = np.sqrt(np.maximum(row_norms(matrix), lengths * units[0]) * lengths * units[0])
    answer = linprog(
        np.eye(1, lifted.size, lifted.size - 1)[0],
        scale_rows(matrix, 1 / lengths),
        (rows.upper - rows.values) / lengths,
        bounds=[(None, None)] * (lifted.size - 1) + [(0, None)],
        method="highs-ds",
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if answer.status != 0:
        return np.zeros(lifted.size), np.zeros(lifted.count)
    return answer.x * units, answer.ineqlin.marginals


def _proximal(program: Program) -> tuple[Array, Array]:
    """Minimise v by proximal steps that grow longer."""
    rows = program.constraints.linearise(program.start)
    point = Iterate.first(program)
    units = _units(rows)[1]
    slope = np.eye(1, len(point.x), len(point.x) - 1)[0]
    for weight in 10.0 ** -np.arange(10):
        pull = Hessian.diagonal(weight * units[-1] / units**2)
        try:
            smooth = SmoothFunction.quadratic(QuadraticModel(1.0, point.x[-1], slope, pull), point.x, may_be_flat=False)
            point = LineSearchSqp(program, smooth, point).converge(limit=30)
        except StepFailedError:
            break
        if point.x[-1] <= 0 and program.constraints.is_feasible(point.x):
            break
    return point.x, point.multipliers
