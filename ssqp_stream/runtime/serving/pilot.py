"""The first labelled rows, from which a stream finds what another job finds from its preview.

Those are the scale of a robust loss, and the intercept from which to start. A preview would leak later labels into the
first predictions. So the stream starts again from its labelled rows whenever they have doubled, until they are enough.
"""

from dataclasses import asdict, dataclass, replace
from typing import Any

from ssqp_stream.jobs.prepare import Recipe
from ssqp_stream.problem.linear.feature_model import FeatureModel
from ssqp_stream.problem.losses import as_loss
from ssqp_stream.problem.rows import Rows

_ENOUGH_ROWS = 1024


def needs_pilot(model: FeatureModel) -> bool:
    return model.loss._revisable or model.starts_at_level


@dataclass
class Pilot:
    """Once it is over, it keeps only what it found."""

    rows: Rows | None = None
    calibrated: int = 0  # the rows at the last start
    found: dict[str, Any] | None = None  # the loss's parameters, and the intercept as "level"
    over: bool = False

    def add(self, model: FeatureModel, rows: Rows) -> Rows | None:
        """Returns all the rows, if the stream is now to start again from them."""
        gathered = Rows.join([model.conformed(block) for block in (self.rows, rows) if block])
        self.rows = gathered
        if len(gathered) < 2 * self.calibrated:
            return None
        self.calibrated = len(gathered)
        loss = model.loss._estimated(model.loss._scale_of(gathered)) if model.loss._revisable else model.loss
        self.found = asdict(loss) | {"level": model.with_loss(loss).first_intercepts(gathered)}
        if len(gathered) >= _ENOUGH_ROWS:
            self.rows = None
            self.over = True
        return gathered

    def revised(self, recipe: Recipe) -> Recipe:
        if self.found is None:
            return recipe
        return replace(recipe, loss=as_loss(recipe.loss.name, self.found), level=self.found["level"])
