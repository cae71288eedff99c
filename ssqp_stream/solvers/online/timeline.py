"""Events to predict for and labelled rows to learn, in one sequence."""

from typing import NamedTuple

from ssqp_stream.arrays import Array
from ssqp_stream.kernels.tracking.layout import Served
from ssqp_stream.problem.rows import Rows


class Timeline(NamedTuple):
    """A row of weight 0 is an event. It has a slot in `served`, and comes again with that slot and its label."""

    rows: Rows
    served: Served

    @property
    def labelled(self) -> Rows:
        return self.rows.with_weight()

    def at(self, index: Array) -> "Timeline":
        """These rows, with the same table of predictions."""
        return Timeline(self.rows[index], self.served._replace(slots=self.served.slots[index]))
