"""What River asks of a model in its pipelines and its evaluations. River is never imported."""

import pickle
import sys
from collections.abc import Mapping
from copy import deepcopy
from functools import cache
from typing import Any, Self

from sklearn.base import clone, is_classifier

from ssqp_stream.estimators.base import Estimator


@cache
def _instance_of(kind: type) -> object:
    """Of one of River's abstract classes."""
    return type(kind.__name__, (kind,), {"learn_one": None, "predict_one": None})()


class RiverStep(Estimator):
    """The attributes that River reads."""

    _supervised = True
    _multiclass = True

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        """A pipeline takes only River's estimators. So if River is in use, this class becomes a virtual subclass."""
        if base := sys.modules.get("river.base"):
            (base.Classifier if hasattr(cls, "predict_proba_one") else base.Regressor).register(cls)
        return object.__new__(cls)

    @property
    def _last_step(self) -> object:
        """River's `isinstance` takes an object for a classifier or a regressor if its `_last_step` is one."""
        if (base := sys.modules.get("river.base")) is None:
            raise AttributeError("_last_step")
        return _instance_of(base.Classifier if is_classifier(self) else base.Regressor)

    @property
    def _raw_memory_usage(self) -> int:
        return len(pickle.dumps(self))

    def _get_params(self) -> dict[str, Any]:
        return dict(self.get_params())

    def clone(self, new_params: Mapping[str, Any] | None = None, include_attributes: bool = False) -> Self:
        """A model with the same parameters, or with some new ones. It has learnt nothing, unless that is included."""
        copy: Self = deepcopy(self) if include_attributes else clone(self)
        copy.set_params(**(new_params or {}))
        return copy
