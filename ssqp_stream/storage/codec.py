"""State as bytes: a JSON tree and its arrays in one NumPy archive. Nothing in it can run code.

The stored names in names.py, and the fields of their classes, are part of the formats of checkpoints and pickles.
A field may be added with a default. To rename or remove one, migrate.
"""

import io
import json
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ssqp_stream.arrays import Array
from ssqp_stream.storage.names import stored_class, stored_name


def encode(state: Any) -> bytes:
    arrays: list[Array] = []

    def tree(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.dtype == object:
            return {"strings": value.tolist()}
        if isinstance(value, np.ndarray):
            arrays.append(value)
            return {"array": len(arrays) - 1}
        if sp.issparse(value):
            value = sp.csr_array(value)
            return {"sparse": [tree(value.data), tree(value.indices), tree(value.indptr)], "shape": value.shape}
        if is_dataclass(value):
            return {
                "class": stored_name(type(value)),
                "fields": {f.name: tree(getattr(value, f.name)) for f in fields(value)},
            }
        if isinstance(value, dict):
            return {"items": [[key, tree(item)] for key, item in value.items()]}
        if isinstance(value, list | tuple):
            return [tree(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    text = json.dumps(tree(state)).encode()
    buffer = io.BytesIO()
    np.savez(buffer, *arrays, tree=np.frombuffer(text, np.uint8), allow_pickle=False)
    return buffer.getvalue()


def decode(data: bytes) -> Any:
    archive = np.load(io.BytesIO(data), allow_pickle=False)

    def value(tree: Any) -> Any:
        if isinstance(tree, list):
            return [value(item) for item in tree]
        if not isinstance(tree, dict):
            return tree
        if "array" in tree:
            return archive[f"arr_{tree['array']}"]
        if "strings" in tree:
            return np.array(tree["strings"], object)
        if "sparse" in tree:
            return sp.csr_array(tuple(value(tree["sparse"])), shape=tuple(tree["shape"]))
        if "items" in tree:
            return {key: value(item) for key, item in tree["items"]}
        return stored_class(tree["class"])(**{name: value(item) for name, item in tree["fields"].items()})

    return value(json.loads(archive["tree"].tobytes()))
