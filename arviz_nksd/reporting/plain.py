"""Results as values that strict JSON allows."""

import math
from typing import Any

import numpy as np

from arviz_nksd.reporting.findings import Finding


def json_ready(value: Any) -> Any:
    """Turn nested values into dicts, lists, text, finite numbers and None."""
    if isinstance(value, Finding):
        value = {"verdict": value.verdict, "cause": value.cause, "facts": dict(value.facts)}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)
