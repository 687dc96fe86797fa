"""Keeps a user's policy from changing, by mistake, the arrays that all policies share."""

from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np

from edgeflock.model.arrays import Rows

Shared = TypeVar("Shared")


def built_in(policy: object) -> bool:
    """Built-in policies get the arrays themselves: kernels compile anew for read-only ones."""
    return type(policy).__module__.startswith(("edgeflock.agents.", "edgeflock.coordinator."))


def read_only(shared: Shared) -> Shared:
    """A world, demand or placement whose arrays refuse writes. None of them is copied."""
    return cast(Shared, _frozen(shared))


def _frozen(value: Any) -> object:
    if isinstance(value, np.ndarray):
        view = value.view()
        view.flags.writeable = False
        return view
    if isinstance(value, Rows):
        return Rows._make(map(_frozen, value))
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{f.name: _frozen(getattr(value, f.name)) for f in fields(value)})
    return value
