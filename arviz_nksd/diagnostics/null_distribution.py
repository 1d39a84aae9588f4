"""Each row's test statistic beside its replicates."""

from typing import Any, NamedTuple, Unpack

import numpy as np

from arviz_nksd.adapters.load import Request
from arviz_nksd.diagnostics.assessment import assess
from arviz_nksd.diagnostics.options import Options
from arviz_nksd.diagnostics.trace_test import Settings
from arviz_nksd.reporting.findings import Judgement
from arviz_nksd.runtime.arrays import Floats


class RowEvidence(NamedTuple):
    """One chain, or the pooled draws."""

    label: str
    judgement: Judgement
    observed: float
    """The combined statistic, on a scale close to -log p. NaN if the row was not tested."""
    replicates: Floats
    rejected: bool
    fired: tuple[str, ...]
    """The statistics that reject the row, the strongest first."""


class NullDistribution(NamedTuple):
    """What `plot_test` draws."""

    rows: list[RowEvidence]
    limit: float
    """The statistic beyond which a row is rejected; NaN if none was tested."""


def null_distribution(
    idata: Any, model: Any, alpha: float, **options: Unpack[Options]
) -> NullDistribution:
    """Run the test of `summary`, and keep its replicates."""
    assessment = assess(idata, model, Settings(alpha), Request(**options))
    adjusted = assessment.p_values.adjusted
    evidence, limit = np.full((len(adjusted), 1), np.nan), np.nan
    if np.isfinite(adjusted).any():
        evidence = assessment.spread(assessment.test.evidence)
        evidence[np.isnan(adjusted)] = np.nan
        limit = assessment.test.critical_value(alpha)
    indexes = {row: index for index, row in enumerate(assessment.sound.positions.tolist())}
    rows = []
    for row, label in enumerate(assessment.labels):
        rejected = bool(adjusted[row] <= alpha)
        fired = tuple(assessment.test.alarms(indexes.get(row, -1), alpha)) if rejected else ()
        observed, replicates = evidence[row, 0], evidence[row, 1:]
        judgement = assessment.judgements[row]
        rows.append(RowEvidence(label, judgement, observed, replicates, rejected, fired))
    return NullDistribution(rows, limit)
