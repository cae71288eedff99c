"""A block of samples."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ssqp_stream.arrays import HUGE, Array, Matrix, canonical, csr, row_peaks
from ssqp_stream.problem.dense.columns import ColumnMatrix
from ssqp_stream.problem.linear.row_keys import RowKeys

_FEW_VALUES = 1 << 14


@dataclass(frozen=True)
class Rows:
    """Samples, each with a target and a weight."""

    # (n, d): an array, a ColumnMatrix, or CSR with no column twice in a row. For an own objective, any n samples.
    features: Matrix
    target: Array  # (n,)
    weights: Array  # (n,)
    keys: RowKeys | None = None  # if each key has a model
    times: Array | None = None  # (n,) seconds, if rows are forgotten by their age
    groups: Array | None = None  # (n, k) strings: its group under each of the model's groupings, or "" for none
    limits: Array | None = None  # (n, k): its values in the columns that constraints take their limits from

    @classmethod
    def of(cls, features: Matrix, target: Array | None = None, weights: Array | None = None) -> "Rows":
        count = features.shape[0]
        return cls(
            features, np.zeros(count) if target is None else target, np.ones(count) if weights is None else weights
        )

    @classmethod
    def join(cls, blocks: Sequence["Rows"]) -> "Rows":
        """One block that shares no memory with its parts."""
        keys = [block.keys for block in blocks if block.keys is not None]
        return cls(
            _joined([block.features for block in blocks]),
            np.concatenate([block.target for block in blocks]),
            np.concatenate([block.weights for block in blocks]),
            RowKeys.join(keys) if keys else None,
            _joined_tags([block.times for block in blocks]),
            _joined_tags([block.groups for block in blocks]),
            _joined_tags([block.limits for block in blocks]),
        )

    @classmethod
    def dealt(cls, blocks: Sequence["Rows"], count: int) -> Iterator["Rows"]:
        """The blocks' rows in `count` equal parts, or fewer if some would be empty. Few parts need a copy."""
        edges = np.cumsum([0, *map(len, blocks)])
        for start, stop in pairwise(np.unique(np.linspace(0, edges[-1], count + 1).round().astype(np.int64))):
            owners = range(np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop))
            parts = [blocks[k][max(start - edges[k], 0) : stop - edges[k]] for k in owners]
            yield parts[0] if len(parts) == 1 else cls.join(parts)

    def __len__(self) -> int:
        return len(self.target)

    def __getitem__(self, index: slice | Array) -> "Rows":
        keys = None if self.keys is None else self.keys[index]
        tags = (None if tag is None else tag[index] for tag in (self.times, self.groups, self.limits))
        return Rows(_picked(self.features, index), self.target[index], self.weights[index], keys, *tags)

    @property
    def sparse(self) -> bool:
        return not isinstance(self.features, np.ndarray | ColumnMatrix)

    @property
    def arrays(self) -> list[Array]:
        """Those that hold the features."""
        features = self.features
        return [features.data, features.indices, features.indptr] if self.sparse else [features]

    def with_features(self, features: Matrix) -> "Rows":
        return Rows(features, self.target, self.weights, self.keys, self.times, self.groups, self.limits)

    def marked_as(self, other: "Rows") -> "Rows":
        """With the groups and the limits that the same rows had."""
        return Rows(self.features, self.target, self.weights, groups=other.groups, limits=other.limits)

    def reweighted(self, factor: float | Array) -> "Rows":
        return Rows(self.features, self.target, self.weights * factor)

    def with_weight(self) -> "Rows":
        """Without the rows of weight zero."""
        return self if self.weights.all() else self[self.weights > 0]

    def contiguous(self) -> "Rows":
        """In C order, as the kernels need."""
        features = self.features if self.sparse else np.ascontiguousarray(self.features)
        return Rows(features, np.ascontiguousarray(self.target), np.ascontiguousarray(self.weights))

    def finite_rows(self) -> "Rows":
        """The rows that hold no missing or infinite value."""
        if isinstance(self.features, ColumnMatrix):
            return self.with_features(np.asarray(self.features)).finite_rows()
        good = (row_peaks(self.features) < HUGE) & (np.abs(self.target) < HUGE)
        return self if good.all() else self[good]


def usable(blocks: Sequence[Rows]) -> Rows | None:
    """The finite rows that have weight, as one block, if there are any."""
    return (Rows.join(blocks).finite_rows().with_weight() or None) if any(blocks) else None


def _picked(features: Matrix, index: slice | Array) -> Matrix:
    if isinstance(features, np.ndarray | ColumnMatrix):
        return features[index]
    if not isinstance(index, slice) or index.step is not None:
        return _taken(features, np.arange(features.shape[0])[index])
    start, stop, _ = index.indices(features.shape[0])
    ends = features.indptr[start : max(start, stop) + 1]
    entries = slice(ends[0], ends[-1])
    return csr(features.data[entries], features.indices[entries], ends - ends[0], features.shape[1])


def _taken(features: Matrix, places: Array) -> Matrix:
    """These rows of a CSR array. SciPy's indexing takes longer over its checks than over a few rows."""
    starts = features.indptr[places]
    counts = features.indptr[places + 1] - starts
    ends = np.append(0, np.cumsum(counts))
    if ends[-1] > _FEW_VALUES:
        taken = features[places]
        return csr(taken.data, taken.indices.astype(np.int32, copy=False), taken.indptr, features.shape[1])
    entries = np.arange(ends[-1]) + np.repeat(starts - ends[:-1], counts)
    return csr(features.data[entries], features.indices[entries], ends, features.shape[1])


def _joined_tags(parts: Sequence[Array | None]) -> Array | None:
    """A block with no rows may have none."""
    given = [part for part in parts if part is not None]
    return np.concatenate(given) if given else None


def _joined(parts: Sequence[Matrix]) -> Matrix:
    """Sparse if any part with rows is, and then as wide as the widest."""
    parts = [part for part in parts if part.shape[0]] or parts[-1:]
    parts = [np.asarray(part) if isinstance(part, ColumnMatrix) else part for part in parts]
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)
    parts = [canonical(part) if isinstance(part, np.ndarray) else part for part in parts]
    return csr(
        np.concatenate([part.data for part in parts]),
        np.concatenate([part.indices for part in parts]),
        np.cumsum(np.concatenate([[0], *(np.diff(part.indptr) for part in parts)])),
        max(part.shape[1] for part in parts),
    )
