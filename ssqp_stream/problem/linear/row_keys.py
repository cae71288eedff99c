"""The key of each row, dictionary-encoded, so that a row costs no Python object."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ssqp_stream.arrays import Array


@dataclass(frozen=True)
class RowKeys:
    """Row i has the key `labels[codes[i]]`. A label may be listed twice, or be that of no row."""

    labels: Array  # strings
    codes: Array

    @classmethod
    def join(cls, parts: Sequence["RowKeys"]) -> "RowKeys":
        """Its labels are distinct, and each is that of some row."""
        places: dict[str, int] = {}
        codes = []
        for part in parts:
            used = np.flatnonzero(np.bincount(part.codes, minlength=len(part.labels)))
            recoded = np.empty(len(part.labels), np.int32)
            recoded[used] = [places.setdefault(label, len(places)) for label in part.labels[used].tolist()]
            codes.append(recoded.take(part.codes))
        return cls(np.array(list(places), object), np.concatenate(codes))

    def __getitem__(self, index: slice | Array) -> "RowKeys":
        return RowKeys(self.labels, self.codes[index])

    @property
    def missing(self) -> Array:
        """Marks the rows whose key is empty."""
        return np.asarray((self.labels == "").take(self.codes))
