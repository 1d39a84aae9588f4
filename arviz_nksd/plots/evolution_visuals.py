"""What `plot_ksd_evolution` draws in its panels, with any backend of arviz-plots.

The axes are linear, since only matplotlib's can be made logarithmic. ``combine_plots`` fails on a
panel that lacks a visual, so for its backend, "none", each is drawn if need be with no points.
"""

import html
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from arviz_nksd.api.evolution import Curve, Evolution, PanelCurves
from arviz_nksd.plots import facets
from arviz_nksd.reporting import captions

if TYPE_CHECKING:
    from arviz_plots import PlotCollection

VISUALS = (
    *("ksd", "pooled", "band", "pooled_band", "above"),
    *("title", "xlabel", "ylabel", "legend", "caption"),
)
FIRST_SHARE = 0.05
"""Curves start at this share of the draws. Earlier points are so high as to squash the rest."""
MOST_IN_LEGEND = 10
"""With more chains than this, the colours repeat."""
TITLE_COLUMNS = 30
CAPTION_COLUMNS_PER_PANEL = 44
MOST_CAPTION_COLUMNS = 100
"""Text is wrapped at so many characters."""
PLOTLY_LINE = 16
"""The height of a line of Plotly's text, in pixels."""
MARKUP = re.compile(r"[$<&]")
"""The characters that some backend reads as mathematics or as HTML."""
OVERLAY = "overlay_chain"
"""The aesthetic that makes arviz-plots draw each chain, whatever else is mapped to them."""
NOTHING = Curve(np.empty(0, dtype=int), np.empty(0), np.empty(0), np.empty(0))

Points = dict[str, Any]
"""The keywords that give a visual its coordinates."""


@dataclass(frozen=True)
class Painter:
    """Draws the `shown` panels at their `places` in a collection, in the user's style."""

    collection: "PlotCollection"
    evolution: Evolution
    shown: Sequence[PanelCurves]
    places: xr.Dataset
    visuals: Mapping[str, Any]
    aes_by_visuals: Mapping[str, Sequence[str]]

    def curves(self) -> None:
        """Draw the bands, the curves, and the marks on those that end above their bands."""
        from arviz_plots.visuals import fill_between_y, line_xy, scatter_xy

        if self.evolution.chains:
            self._shapes("band", fill_between_y, _band_of_chains, color="B2", alpha=0.15)
        self._shapes("pooled_band", fill_between_y, _band_of_pool, color="B2", alpha=0.3)
        if self.evolution.chains:
            self._chains()
        self._shapes("pooled", line_xy, _line_of_pool, color="B1", width=2)
        # Bokeh alone measures a marker by its diameter, and draws it small.
        size = {"size": 11} if self.collection.backend == "bokeh" else {}
        self._shapes("above", scatter_xy, _ends_above, color="B1", marker="C4", width=2, **size)

    def titles(self, labeller: Any, is_by_label: bool) -> None:
        """Give each panel its title."""
        title = partial(self._title, labeller, is_by_label)
        # Bokeh cuts off a title that is wider than its panel.
        font = (
            {"size": 11, "text_font_style": "normal"} if self.collection.backend == "bokeh" else {}
        )
        self._map("title", title, {"color": "B1", **font}, subset_info=True)

    def axis_labels(self, only_outer: bool) -> None:
        """Label the axes of all panels, or of those at the left and the foot of the figure."""
        from arviz_plots.visuals import labelled_x, labelled_y, set_ticklabel_visibility

        left = foot = self.places
        if only_outer:
            rows, columns = (self.collection.viz[key].dataset for key in ("row_index", "col_index"))
            left, foot = facets.outer_places(self.places, rows, columns)
        if only_outer and self.collection.backend == "matplotlib":
            # It shows a shared axis only in the last row, which may not be full.
            self.collection.map(
                set_ticklabel_visibility,
                data=foot,
                axis="x",
                ignore_aes=self.collection.aes_set,
                store_artist=False,
            )
        draws = "Draws in each chain" if self.evolution.chains else "Draws"
        self._map("xlabel", labelled_x, {"color": "B1", "text": draws}, foot)
        self._map("ylabel", labelled_y, {"color": "B1", "text": "KSD"}, left)

    def legend(self) -> None:
        """Name the chains, if they are few and can be told apart."""
        style = self._style("legend")
        chain = self.evolution.sample_dims[0]
        mappings = self.collection.aes.children
        aes = [key for key, own in mappings.items() if set(own.dims) == {chain} and key != OVERLAY]
        is_drawn = self._style("ksd") is not None and {"color", "linestyle"} & set(aes)
        if style is None or not is_drawn or len(self.evolution.chains) > MOST_IN_LEGEND:
            return
        names = SimpleNamespace(sel_to_str=lambda sel, _: self._as_text(str(sel[chain])))
        self.collection.add_legend(chain, **{"aes": aes, "labeller": names, **style})

    def caption(self, *paragraphs: str) -> None:
        """Write above the panels."""
        style = self._style("caption")
        if style is None:
            return
        panels = sum(array.size for array in self.places.values())
        columns = min(CAPTION_COLUMNS_PER_PANEL * panels, MOST_CAPTION_COLUMNS)
        lines = [line for text in paragraphs for line in textwrap.wrap(text, columns)]
        defaults: dict[str, Any]
        if self.collection.backend == "matplotlib":
            defaults = {"text": self._as_text("\n".join(lines)), "size": "medium"}
        else:
            defaults = {"text": "<br>".join(_as_html(line) for line in lines), "size": 12}
        self.collection.add_title(**(defaults | style))
        if self.collection.backend == "plotly":
            _make_room_above(self.collection.get_viz("figure"), len(lines))

    def _style(self, name: str) -> dict[str, Any] | None:
        """Give the user's keywords for a visual; None if it is left out."""
        style = self.visuals.get(name, True)
        if isinstance(style, bool):
            return {} if style else None
        return dict(style)

    def _map(
        self,
        name: str,
        draw: Callable[..., Any],
        defaults: dict[str, Any],
        places: xr.Dataset | None = None,
        aes: set[str] | None = None,
        subset_info: bool = False,
    ) -> None:
        """Draw a visual in every panel. The user's style, and then `aes`, overrule `defaults`."""
        style = self._style(name)
        if style is None:
            return
        aes = set(self.aes_by_visuals.get(name, ())) if aes is None else aes
        mapped = self.collection.aes_set
        style = {key: value for key, value in defaults.items() if key not in aes & mapped} | style
        places = self.places if places is None else places
        chain = self.evolution.sample_dims[0]
        if self.evolution.chains and chain in self.collection.facet_dims:
            places = facets.with_dim(places, chain, self.evolution.chains)
        self.collection.map(
            draw, name, data=places, ignore_aes=mapped - aes, subset_info=subset_info, **style
        )

    def _at(self, place: xr.DataArray) -> PanelCurves | None:
        number = int(place)
        return None if number == facets.EMPTY else self.shown[number]

    def _shapes(
        self,
        name: str,
        visual: Callable[..., Any],
        points: Callable[[PanelCurves | None], Points],
        **defaults: Any,
    ) -> None:
        """Draw one thing in each panel."""

        def draw(place: xr.DataArray, target: Any, **style: Any) -> Any:
            return visual(place, target, **points(self._at(place)), **style)

        places = self.places
        if self.collection.backend != "none":  # The collection skips a place that is NaN.
            drawn = [number for number, own in enumerate(self.shown) if len(points(own)["x"])]
            places = places.where(places.isin(drawn))
        self._map(name, draw, defaults, places)

    def _chains(self) -> None:
        """Draw the curve of every chain."""
        from arviz_plots.visuals import line_xy

        chain = self.evolution.sample_dims[0]
        places = facets.with_dim(self.places, chain, self.evolution.chains)
        overlay = self.collection.generate_aes_dt({OVERLAY: [chain]}, places)
        self.collection.update_aes_from_dataset(OVERLAY, overlay[OVERLAY].dataset)

        def draw(place: xr.DataArray, target: Any, **style: Any) -> Any:
            curves = self._at(place)
            curve = curves.chains.get(place[chain].item()) if curves else None
            return line_xy(place, target, **_line(curve), **style)

        aes = {*self.aes_by_visuals.get("ksd", self.collection.aes_set), OVERLAY}
        self._map("ksd", draw, {"color": "C0", "width": 1.2}, places, aes)

    def _title(
        self,
        labeller: Any,
        is_by_label: bool,
        place: xr.DataArray,
        target: Any,
        var_name: str,
        sel: dict[str, Any],
        isel: dict[str, int],
        **style: Any,
    ) -> Any:
        from arviz_base.labels import BaseLabeller
        from arviz_plots.visuals import labelled_title

        curves = self._at(place)
        if curves and not is_by_label:
            var_name = curves.panel.variable
            sel = curves.panel.labels | sel
            isel = curves.panel.positions | isel
        plain = BaseLabeller().make_label_vert(var_name, sel, isel)
        if labeller is None:
            lines = [textwrap.fill(line, TITLE_COLUMNS) for line in plain.splitlines()]
            label = self._as_text("\n".join(lines))
        else:
            # A labeller may write mathematics on purpose. The names in a trace do not.
            label = labeller.make_label_vert(var_name, sel, isel)
            label = self._as_text(label) if MARKUP.search(plain) else label
        if curves is None:
            remark = captions.NO_KSD
        else:
            is_centred = var_name in self.evolution.centred
            remark = captions.on_a_panel(is_centred, curves.panel.is_joint, curves.gaps)
        if remark:
            label += "\n" + self._as_text(textwrap.fill(f"({remark})", TITLE_COLUMNS))
        return labelled_title(place, target, **{"text": label, **style})

    def _as_text(self, text: str) -> str:
        """Keep the backend from reading a user's names as markup.

        ``combine_plots`` does not tell which backend will draw, so its default is assumed.
        """
        import arviz as az

        backend = self.collection.backend
        if backend == "none":
            backend = az.rcParams["plot.backend"]
        if backend == "plotly":
            return _as_html(text)
        if backend == "bokeh":  # It reads mathematics only between double dollars.
            return text.replace("$$", "$\N{ZERO WIDTH SPACE}$")
        return text.replace("$", r"\$") if text.count("$") > 1 else text


def _make_room_above(figure: Any, lines: int) -> None:
    """Keep so many lines of a Plotly figure's title clear of its panels' titles."""
    titles = max((note.text.count("<br>") + 1 for note in figure.layout.annotations), default=0)
    margin = PLOTLY_LINE * (lines + titles + 3)
    # The title hangs from its first line, which lies below the toolbar.
    title = {"yref": "container", "y": 1, "yanchor": "top", "pad": {"t": 2.5 * PLOTLY_LINE}}
    figure.update_layout(margin={"t": margin}, title=title)


def _as_html(text: str) -> str:
    return html.escape(text, quote=False).replace("$", "&#36;")


def _late(curve: Curve | None) -> Curve:
    """Leave out the first points."""
    if curve is None:
        return NOTHING
    is_late = curve.draws >= FIRST_SHARE * curve.draws[-1]
    return Curve(*(values[is_late] for values in curve))


def _line(curve: Curve | None) -> Points:
    late = _late(curve)
    return {"x": late.draws, "y": late.ksd}


def _line_of_pool(curves: PanelCurves | None) -> Points:
    return _line(curves.pooled if curves else None)


def _band(curves: Sequence[Curve | None]) -> Points:
    """Give the median of the bands that some curves have."""
    known = [_late(curve) for curve in curves if curve and np.isfinite(curve.upper).all()]
    known = known or [NOTHING]
    return {
        "x": known[0].draws,
        "y_bottom": np.median([curve.lower for curve in known], axis=0),
        "y_top": np.median([curve.upper for curve in known], axis=0),
    }


def _band_of_chains(curves: PanelCurves | None) -> Points:
    return _band(list(curves.chains.values()) if curves else [])


def _band_of_pool(curves: PanelCurves | None) -> Points:
    return _band([curves.pooled] if curves else [])


def _ends_above(curves: PanelCurves | None) -> Points:
    rows = [*curves.chains.values(), curves.pooled] if curves else []
    above = [curve for curve in rows if curve and curve.ksd[-1] > curve.upper[-1]]
    return {
        "x": np.array([curve.draws[-1] for curve in above], dtype=float),
        "y": np.array([curve.ksd[-1] for curve in above], dtype=float),
    }
