"""Opens the results that earlier releases pickled. `stored.py` does the same for stored scores.

A pickle names the module that held its class. The public classes give the package itself as their
module, so this list does not grow when one of them moves. Releases up to 0.3.0 gave the file
instead. The files that they named, and that still hold those classes, need no entry here.
"""

import sys
from types import ModuleType

FORMER_MODULES = (
    "core.errors",
    "core.kernels",
    "core.ksd",
    "diagnostics.report",
    "diagnostics.table",
    "reporting.estimate_table",
    "reporting.parameter_table",
)


def find_old_classes_in(package: ModuleType) -> None:
    """Make `pickle` look in the package for the classes of the modules that are gone."""
    for former in FORMER_MODULES:
        sys.modules[f"{package.__name__}.{former}"] = package
