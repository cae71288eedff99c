"""From a dict to the kernels and back, with no table between. What a shortcut cannot read goes the general way."""

from abc import abstractmethod
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

from ssqp_stream.arrays import HUGE
from ssqp_stream.estimators.fitted import FittedModel, Shortcut
from ssqp_stream.features.one_record.readers import UNUSUAL, RecordReader
from ssqp_stream.features.one_record.terms import UnusualError
from ssqp_stream.solvers.kalman.one_row import OneRow
from ssqp_stream.solvers.paper.sparse.method import SparseSkip
from ssqp_stream.solvers.paper.sparse.one_row import RowByRowRound, ServedLimits

# A round has room for this many new columns, or for half as many as the model has.
_LEAST_ROOM = 4096


class KalmanShortcut(Shortcut):
    """For the row-by-row method, whose rows are dense."""

    def __init__(self, path: OneRow) -> None:
        self._path = path

    @abstractmethod
    def _features(self, x: dict[Any, Any], learning: bool) -> Sequence[float]: ...

    def learn(self, x: dict[Any, Any], target: float, weight: float) -> bool:
        try:
            self._path.take(self._features(x, True), target, weight)
        except UNUSUAL:
            return False
        self._path.learn()
        return True

    def predictor(self, x: dict[Any, Any]) -> float | None:
        try:
            return self._path.predictor(self._features(x, False))
        except UNUSUAL:
            return None


class NumbersShortcut(KalmanShortcut):
    """For records that have a number at each of these keys, and nothing else."""

    def __init__(self, path: OneRow, keys: Sequence[Any]) -> None:
        super().__init__(path)
        self._count = len(keys)
        self._getter = itemgetter(*keys, keys[0])

    def _features(self, x: dict[Any, Any], learning: bool) -> Sequence[float]:
        if len(x) != self._count:
            raise UnusualError
        found: Sequence[float] = self._getter(x)[:-1]
        return found


class ReaderShortcut(KalmanShortcut):
    """For records that bring no new column."""

    def __init__(self, path: OneRow, reader: RecordReader, width: int) -> None:
        super().__init__(path)
        self._reader = reader
        self._width = width

    def _features(self, x: dict[Any, Any], learning: bool) -> Sequence[float]:
        features = [0.0] * self._width
        for place, value in self._reader.row(x, self._width if learning else None).items():
            features[place] = value
        return features


class SparseShortcut(Shortcut):
    """For SSQP-Skip on sparse rows. The model gains a round's new columns when that round ends."""

    def __init__(self, fitted: FittedModel, reader: RecordReader) -> None:
        self._fitted = fitted
        self._reader = reader
        self._limits: ServedLimits | None = None
        self._round: RowByRowRound | None = None

    def _opened(self) -> RowByRowRound:
        stream = self._fitted.open_stream()
        assert isinstance(stream.method, SparseSkip)
        if self._limits is None or self._limits.program is not stream.method.program:
            self._limits = ServedLimits(stream.method)
        # Whatever forbids further columns must be said at the row that brings one, as the general way does.
        room = max(_LEAST_ROOM, stream.method.model.width // 2) if self._fitted.has_grown else 0
        self._round = RowByRowRound(stream, self._limits, room)
        return self._round

    def learn(self, x: dict[Any, Any], target: float, weight: float) -> bool:
        if not (weight and abs(target) < HUGE):
            return False
        present = self._opened() if self._round is None else self._round
        try:
            row = self._reader.row(x, present.most_columns)
        except UNUSUAL:
            return False
        present.learn(row, target, weight)
        self.is_due = present.is_full
        return True

    def predictor(self, x: dict[Any, Any]) -> float | None:
        present = self._opened() if self._round is None else self._round
        try:
            row = self._reader.row(x)
        except UNUSUAL:
            return None
        return present.predictor(row)

    def flush(self) -> None:
        present = self._round
        self._round = None
        self.is_due = False
        if present:
            present.close(self._fitted.open_stream())
