"""Keeps pickled results loading. A pickle names the module that held its class at the time."""

import sys
from importlib import import_module

MOVED = {
    "core.errors": "runtime.errors",
    "core.kernels": "core.stein.kernels",
    "core.ksd": "core.stein.ksd",
    "diagnostics.report": "reporting.report",
    "diagnostics.table": "reporting.table",
    "reporting.estimate_table": "reporting.table",
    "reporting.parameter_table": "reporting.table",
}


def register_old_names() -> None:
    """Make each old name of a module stand for the new one."""
    for old, new in MOVED.items():
        sys.modules[f"arviz_nksd.{old}"] = import_module(f"arviz_nksd.{new}")
