"""The form in which a cured trace was sampled, kept in the trace as plain data.

The group ``nksd_form`` has one variable, ``numbers``, which holds the arrays of the plan end to
end. Its attribute ``description`` is JSON: the shape of each free variable, and the plan as a tree
whose arrays point into those numbers. Reading it builds only the records in `KINDS`, and so runs
no code.
"""

import hashlib
import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from arviz_nksd.adapters.models.effects import Usage
from arviz_nksd.adapters.models.plan import (
    Followed,
    JointBasis,
    JointStandardisation,
    Member,
    RewritingPlan,
    Stage,
    Standardisation,
)
from arviz_nksd.adapters.traces.trace import Trace, for_a_tree
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError

GROUP = "nksd_form"
FORMAT_VERSION = 1
KINDS: dict[str, Any] = {
    "plan": RewritingPlan,
    "standardisation": Standardisation,
    "usage": Usage,
    "followed": Followed,
    "basis": JointBasis,
    "stage": Stage,
    "joint": JointStandardisation,
    "member": Member,
}
"""The records of a plan. These names and those of their fields are stored, and must not change. A
new field needs a default, and a new version of the format."""
SAMPLED_GROUPS = ("posterior", "warmup_posterior")
"""The groups whose draws come from the sampler, and so were made in the recorded form."""
WITHOUT_IT = (
    f"To test the draws in the model's own form instead, delete the trace's group {GROUP!r} and "
    "pass check_model=False."
)


class RecordedForm(NamedTuple):
    """A plan, and what it takes to tell whether a model is the one that it was made for."""

    plan: RewritingPlan
    shapes: Mapping[str, tuple[int, ...]]
    """The shape of each free variable."""
    checksum: str
    """Two records with the same checksum hold the same form."""


def as_group(plan: RewritingPlan, shapes: Mapping[str, tuple[int, ...]]) -> xr.Dataset:
    """Write a plan as a group of a trace."""
    arrays: list[np.ndarray] = []
    description = json.dumps({"shapes": shapes, "plan": _encoded(plan, arrays)})
    numbers = np.concatenate([array.ravel() for array in arrays], dtype=float)
    attrs = {
        "format_version": FORMAT_VERSION,
        "description": description,
        "checksum": _checksum(description, numbers),
    }
    return xr.Dataset({"numbers": ("nksd_number", numbers)}, attrs=attrs)


def read_form(trace: Trace) -> RecordedForm | None:
    """Give the form in which the draws under test were sampled; None if it is the model's own."""
    if GROUP not in trace.groups or trace.name not in SAMPLED_GROUPS:
        return None
    group = trace.groups[GROUP]
    version = group.attrs.get("format_version", FORMAT_VERSION)
    if version not in range(1, FORMAT_VERSION + 1):
        raise NKSDError(
            f"The trace records its form in format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade arviz_nksd."
        )
    try:
        return _read(group)
    except (KeyError, TypeError, ValueError) as error:
        raise NKSDError(
            f"The trace's record of the form in which it was sampled is damaged. {WITHOUT_IT}"
        ) from error


def _read(group: xr.Dataset) -> RecordedForm:
    numbers = group["numbers"].to_numpy().astype(float)
    checksum = _checksum(str(group.attrs["description"]), numbers)
    if checksum != group.attrs["checksum"]:
        raise ValueError("The checksum is not that of the record.")
    description = json.loads(group.attrs["description"])
    shapes = {name: tuple(shape) for name, shape in description["shapes"].items()}
    return RecordedForm(_decoded(description["plan"], numbers), shapes, checksum)


def without_form(trace: Trace) -> xr.DataTree:
    """Give all other groups of a trace, whose draws are then taken in the model's own form."""
    groups = {name: group for name, group in trace.sampled.groups.items() if name != GROUP}
    return xr.DataTree.from_dict(for_a_tree(groups))


def of_another_model(cause: str) -> NKSDError:
    """Explain that the recorded form does not fit the model."""
    return NKSDError(
        "This model is not the one that the trace was sampled from: the trace records a form of "
        f"another model, and {cause}. Pass that model. {WITHOUT_IT}"
    )


def _checksum(description: str, numbers: Floats) -> str:
    return hashlib.sha256(description.encode() + numbers.astype("<f8").tobytes()).hexdigest()


def _encoded(value: Any, arrays: list[np.ndarray]) -> Any:
    """Turn a part of a plan into JSON's types, and append its arrays to `arrays`."""
    for kind, record in KINDS.items():
        if type(value) is record:
            fields = {name: _encoded(field, arrays) for name, field in value._asdict().items()}
            return {"kind": kind, "fields": fields}
    if isinstance(value, np.ndarray):
        start = sum(array.size for array in arrays)
        arrays.append(value)
        kind = "integers" if value.dtype.kind in "iu" else "floats"
        return {"kind": kind, "start": start, "shape": value.shape}
    if isinstance(value, Mapping):
        return {"kind": "names", "entries": dict(value)}
    if isinstance(value, tuple):
        return [_encoded(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decoded(value: Any, numbers: Floats) -> Any:
    if isinstance(value, list):
        return tuple(_decoded(item, numbers) for item in value)
    if not isinstance(value, dict):
        return value
    kind = value["kind"]
    if kind == "names":
        return value["entries"]
    if kind in ("integers", "floats"):
        end = value["start"] + math.prod(value["shape"])
        array = numbers[value["start"] : end].reshape(value["shape"])
        return array.astype(int) if kind == "integers" else array
    fields = {name: _decoded(field, numbers) for name, field in value["fields"].items()}
    return KINDS[kind](**fields)
