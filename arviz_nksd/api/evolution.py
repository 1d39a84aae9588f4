"""All that `plot_ksd_evolution` shows."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, Unpack

from arviz_nksd.adapters.centred import centred_intercepts
from arviz_nksd.adapters.load import Request
from arviz_nksd.adapters.panels import Panel, split_into_panels
from arviz_nksd.adapters.scored import nothing_to_test
from arviz_nksd.api.options import Options
from arviz_nksd.api.trajectory import load_for_curves
from arviz_nksd.causes.cause import POOLED, Finding, reason
from arviz_nksd.evidence.curves import Curves
from arviz_nksd.evidence.health import input_caveats
from arviz_nksd.evidence.panel_curves import gather_panel_curves
from arviz_nksd.runtime.arrays import Floats, Ints
from arviz_nksd.runtime.errors import require_between

__all__ = ["Curve", "Evolution", "Panel", "PanelCurves"]


class Curve(NamedTuple):
    """The KSD of one row, and its band, which is NaN if it has none."""

    draws: Ints
    """The number of draws of each chain behind each point."""
    ksd: Floats
    lower: Floats
    upper: Floats


class PanelCurves(NamedTuple):
    """What one panel shows."""

    panel: Panel
    chains: dict[Any, Curve]
    """The curves of the chains that are not broken, by the labels in `Evolution.chains`."""
    pooled: Curve | None
    """None if every chain is broken."""
    gaps: dict[str, tuple[Finding, ...]]
    """For every row, why it has no curve or no band."""


class Evolution:
    """A trace that is scored once, and can then be followed in any panels."""

    def __init__(self, idata: Any, model: Any, alpha: float, **options: Unpack[Options]) -> None:
        require_between("alpha", alpha, 0, 1)
        self._alpha = alpha
        self._request = Request(**options)
        self._scored = scored = load_for_curves(idata, model, self._request)
        if not len(scored.columns):
            raise nothing_to_test(scored.left_out)
        self.sample_dims = scored.trace.sample_dims
        self.chains: list[Any] = scored.trace.chains.tolist() if scored.chain_names[1:] else []
        """The labels of the chains. It is empty if they are one, or are read as one."""
        self.centred = centred_intercepts(scored)
        self.without_score = list(scored.left_out)
        self.note = reason(input_caveats(scored))

    def panels(self, dims: Collection[str] | None = None) -> list[Panel]:
        """Split the variables along `dims`, or for None along all that they can be."""
        return split_into_panels(self._scored, dims)

    def follow(self, panels: Sequence[Panel], most: int | None = None) -> list[PanelCurves]:
        """Give the curves of the panels, in order; or if there are over `most`, of the worst."""
        streams = self._request.streams
        most = most or len(panels)
        followed = gather_panel_curves(self._scored, panels, streams, self._alpha, most)
        return [self._labelled(panel, curves) for panel, curves in followed]

    def _labelled(self, panel: Panel, curves: Curves) -> PanelCurves:
        rows = self._scored.chain_names
        running = curves.running
        if running is None:
            return PanelCurves(panel, {}, None, {row: (curves.faults[row],) for row in rows})
        lines = zip(running.ksd, running.lower, running.upper, strict=True)
        usable = [row for row in (*rows, POOLED) if row not in curves.faults]
        by_row = {row: Curve(running.t, *own) for row, own in zip(usable, lines, strict=True)}
        labels = dict(zip(rows, self.chains, strict=False))
        chains = {label: by_row[row] for row, label in labels.items() if row in by_row}
        return PanelCurves(panel, chains, by_row[POOLED], curves.gaps)
