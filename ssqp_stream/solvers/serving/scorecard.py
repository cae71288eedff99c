"""The loss of the predictions that were served, as their labels come."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ssqp_stream.arrays import Array
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.rows import Rows
from ssqp_stream.result import finite

# The recent loss looks back over this share of the rows, but over no more than `memory` or this many.
_RECENT_SHARE = 0.1
_MOST_RECENT_ROWS = 10_000.0


@dataclass(frozen=True)
class Scorecard:
    """Sums over the labelled rows whose predictions came from a model that had learnt something."""

    rows: int = 0
    weight: float = 0.0
    loss: float = 0.0
    # The same two sums, faded.
    recent_weight: float = 0.0
    recent_loss: float = 0.0

    def after(self, model: FeatureModel, predictor: Array, rows: Rows, memory: float | None) -> "Scorecard":
        """With these further rows, for which that predictor was served."""
        losses = rows.weights * model.losses_at(predictor, rows)
        counts = self.rows + 1 + np.arange(len(rows))
        horizons = np.clip(_RECENT_SHARE * counts, 1.0, min(memory or np.inf, _MOST_RECENT_ROWS))
        ages = np.cumsum(np.append(0.0, 1 / horizons[::-1]))[::-1]
        kept = np.exp(-ages)
        return Scorecard(
            rows=self.rows + len(rows),
            weight=self.weight + float(rows.weights.sum()),
            loss=self.loss + float(losses.sum()),
            recent_weight=float(kept @ np.append(self.recent_weight, rows.weights)),
            recent_loss=float(kept @ np.append(self.recent_loss, losses)),
        )

    def described(self) -> dict[str, Any]:
        """Fields of a result."""
        if not self.weight:
            return {"objective": None, "recent_loss": None}
        return {
            "objective": finite(self.loss / self.weight),
            "recent_loss": finite(self.recent_loss / self.recent_weight),
        }
