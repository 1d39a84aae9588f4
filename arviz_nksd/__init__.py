"""Kernel Stein discrepancy diagnostics for ArviZ: tests of whether draws fit the model."""

import sys as _sys

from arviz_nksd.adapters.models.families import Density, NumPyroModel, StanModel
from arviz_nksd.adapters.traces.arrays import from_arrays
from arviz_nksd.adapters.traces.cmdstan import from_cmdstan
from arviz_nksd.adapters.traces.old_pickles import find_old_classes_in as _find_old_classes_in
from arviz_nksd.api.add_scores import add_scores
from arviz_nksd.api.advise import advise
from arviz_nksd.api.check import check
from arviz_nksd.api.compare import compare
from arviz_nksd.api.estimate import estimate
from arviz_nksd.api.parameters import parameters
from arviz_nksd.api.regions import regions
from arviz_nksd.api.reparametrize import reparametrize
from arviz_nksd.api.sampling import SampledRun, sample_until_accepted, until_accepted
from arviz_nksd.api.summary import summary
from arviz_nksd.api.thin import thin
from arviz_nksd.api.trajectory import trajectory
from arviz_nksd.core.stein.kernels import IMQ, Gaussian
from arviz_nksd.core.stein.ksd import KSDTestResult, ksd_squared, ksd_test
from arviz_nksd.plots.diagnosis import plot_diagnosis
from arviz_nksd.plots.evolution import plot_ksd_evolution
from arviz_nksd.plots.null import plot_test
from arviz_nksd.plots.tables import plot_compare, plot_parameters, plot_regions
from arviz_nksd.plots.trajectory import plot_trajectory
from arviz_nksd.reporting.advice import AdviceTable
from arviz_nksd.reporting.report import CheckFailed, Report
from arviz_nksd.reporting.table import EstimateTable, ParameterTable, Table
from arviz_nksd.runtime.errors import NKSDError

__version__ = "0.4.0"

__all__ = [
    "IMQ",
    "CheckFailed",
    "Density",
    "Gaussian",
    "KSDTestResult",
    "NKSDError",
    "NumPyroModel",
    "Report",
    "StanModel",
    "add_scores",
    "advise",
    "check",
    "compare",
    "estimate",
    "from_arrays",
    "from_cmdstan",
    "ksd_squared",
    "ksd_test",
    "parameters",
    "plot_compare",
    "plot_diagnosis",
    "plot_ksd_evolution",
    "plot_parameters",
    "plot_regions",
    "plot_test",
    "plot_trajectory",
    "regions",
    "reparametrize",
    "sample_until_accepted",
    "summary",
    "thin",
    "trajectory",
    "until_accepted",
]

# A pickle names a class by its module. These give the package, so that they are free to move.
_RESULTS = (Report, SampledRun, KSDTestResult, Table, AdviceTable, EstimateTable, ParameterTable)
_INPUTS = (IMQ, Gaussian, Density, NumPyroModel, StanModel)
for _class in (*_RESULTS, *_INPUTS, NKSDError, CheckFailed):
    _class.__module__ = __name__
_find_old_classes_in(_sys.modules[__name__])
