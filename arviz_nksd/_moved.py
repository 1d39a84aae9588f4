"""Keeps old pickles loading. A pickle names the module that held its class or function then."""

import sys
from importlib import import_module

FUNCTIONS = (
    *("add_scores", "check", "compare", "estimate", "parameters"),
    *("regions", "summary", "thin", "trajectory"),
)
MOVED = {
    "core.errors": "runtime.errors",
    "core.kernels": "core.stein.kernels",
    "core.ksd": "core.stein.ksd",
    "diagnostics.report": "reporting.report",
    "diagnostics.table": "reporting.table",
    **dict.fromkeys(("plots.compare", "plots.parameters", "plots.regions"), "plots.tables"),
    "reporting.estimate_table": "reporting.table",
    "reporting.parameter_table": "reporting.table",
    **{f"diagnostics.{name}": f"api.{name}" for name in FUNCTIONS},
}


def register_old_names() -> None:
    """Make each old name of a module stand for the new one."""
    for old, new in MOVED.items():
        sys.modules[f"arviz_nksd.{old}"] = import_module(f"arviz_nksd.{new}")
