"""Advice in words: why a sampler struggles, the next step, and the table of `advise`."""

import html
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from arviz_nksd.evidence.values import Change, Evidence
from arviz_nksd.reporting.code_lines import how, option
from arviz_nksd.reporting.phrases import listing
from arviz_nksd.reporting.table import Table, notebook_html, preformatted
from arviz_nksd.verdict.findings import BROKEN, Finding

COLUMNS = ["change", "variable", "scale", "location", "gain", "how"]
IN_ORDER = "Make the changes in this order. Each gain comes on top of those above it."
NOTHING = "Nothing is worth changing for speed. Whether the draws are right is for check() to say."
SEVERAL_MODES = "The posterior has several modes, and the chains do not move freely between them."
NOT_MIXED = "The chains move too slowly, or too little, to have covered the posterior."
OF_WEIGHTS = ("uneven weights", "low ESS of weights")
CAUSES = {
    **dict.fromkeys(BROKEN, "A chain is broken, so its draws are not from the posterior."),
    "missed mode": "The chains missed a mode of the posterior.",
    "minor mode": "Some chains are caught in a mode that holds almost none of the posterior.",
    **dict.fromkeys(
        ("wrong mode weights", "modes not weighed", "too few mode switches"), SEVERAL_MODES
    ),
    "unvisited tail": "The posterior narrows into a neck that the sampler does not enter.",
    "divergences": "Somewhere the posterior curves too sharply for the sampler's step.",
    "stalled": "A chain got stuck where its steps were too large for the posterior.",
    "mismatch": "The draws do not follow the model.",
    **dict.fromkeys(OF_WEIGHTS, "The weights are too uneven for this many draws."),
    "not computable": "The draws are too few, constant or not finite.",
    **dict.fromkeys(("high R-hat", "low ESS", "too few effective draws", "low power"), NOT_MIXED),
}
"""What a finding most likely means, where no change explains it."""
WEIGH_THE_MODES = "See regions() for the masses. SMC or tempering moves between modes."
LONGER = "Sample for longer. If that does not help, see regions() for a second mode."
STEPS = {
    **dict.fromkeys(BROKEN, "Find what broke the chain, and sample again."),
    "mismatch": "See parameters() for the errors, then improve or replace the sampler.",
    "minor mode": "Drop each chain in that mode, or start it elsewhere.",
    "missed mode": "See regions(), and start some chains there.",
    "wrong mode weights": WEIGH_THE_MODES,
    "too few mode switches": WEIGH_THE_MODES,
    **dict.fromkeys(("high R-hat", "low ESS", "too few effective draws", "low power"), LONGER),
    "not computable": "Sample again, for longer.",
    **dict.fromkeys(OF_WEIGHTS, "Take more draws, or draw them closer to the posterior."),
    "tolerance not met": "Reduce the bias, or draw more.",
}
SMALLER_STEPS = ("unvisited tail", "divergences", "stalled")


def cause(lead: Finding | Change) -> str:
    """Say what is most likely wrong."""
    if isinstance(lead, Finding):
        return CAUSES.get(lead.cause, "The Stein test cannot judge these draws.")
    name, scale = lead.variable, lead.scale
    if lead.change == "more draws":
        return "The run is too short. Nothing in the posterior's shape was found to hold it back."
    if lead.change == "dense mass":
        return f"The posterior has a long, narrow ridge along {name}."
    if lead.change == "non-centre":
        return (
            f"{name} is centred, and the data say little about each of its elements, so it forms "
            f"a funnel with {scale}."
        )
    tied = " and ".join(filter(None, (None if lead.facts["was_scaled"] else scale, lead.location)))
    form = "centred on zero" if lead.facts["was_scaled"] else "non-centred"
    return (
        f"{name} is {form}, and the data say much about each of its elements, so it can only move "
        f"together with {tied}."
    )


def action(change: Change) -> str:
    """Name a change, as an order."""
    if change.change == "more draws":
        return f"Take {change.facts['draws']:,} draws in each chain"
    if change.change == "dense mass":
        return "Let the mass matrix adapt to correlations"
    about = f" on {change.location}" if change.change == "centre" and change.location else ""
    return f"{change.change.capitalize()} {change.variable}{about}"


def promise(change: Change) -> str:
    """Name a change and its gain."""
    if change.change == "more draws":
        return action(change)
    gain = _rounded(change.gain)
    return f"{action(change)}, for about {gain} times the effective draws from the same work"


def _rounded(gain: float) -> str:
    return f"{float(f'{gain:.2g}'):,g}"


def step(finding: Finding, evidence: Evidence) -> str:
    """Say what to do about a finding that no change explains."""
    if evidence.weights and finding.cause in ("mismatch", "unvisited tail"):
        return "Check the weights, and that the unweighted draws reach all of the posterior."
    if evidence.short_chains and finding.cause in ("mismatch", "high R-hat", "low ESS"):
        return "Warm up for longer" + (
            ", or run more chains." if finding.cause == "low ESS" else "."
        )
    if finding.cause in STEPS:
        return STEPS[finding.cause]
    if finding.cause in SMALLER_STEPS:
        spelled = evidence.hamiltonian and option(evidence.library, "acceptance", 0.99)
        smaller = f"Take smaller steps{f', with {spelled} or higher' if spelled else ''}"
        section = '"When nothing is advised" in docs/advice.md'
        return f"{smaller}. If that is not enough, see {section}."
    if finding.row is None:
        return 'See "A tolerance" in docs/acceptance-checks.md.'
    return f'See "{finding.cause}" in docs/troubleshooting.md.'


def _tree_depth(count: int, transitions: int, library: str | None) -> str:
    spelled = option(library, "depth", 12)
    raised = f"A higher limit, such as {spelled}," if spelled else "A higher limit"
    return (
        f"{count:,} of {transitions:,} trajectories were cut off at the largest tree depth, which "
        f"wastes work but biases nothing. {raised} helps less than a change that advise() lists."
    )


def _not_examined(why: str, **facts: Any) -> str:
    names = listing(facts.get("variables", ()))
    because = {
        "defects": f"the scores of {names} do not describe the density",
        "no scores": "no usable chain has a continuous variable",
        "frozen": f"{names} never moved",
        "few draws": f"it takes {facts.get('needed')} distinct draws, not {facts.get('count')}",
    }[why]
    return f"The posterior's shape was not examined, since {because}."


REMARKS: dict[str, Callable[..., str]] = {
    "largest tree depth": _tree_depth,
    "low E-BFMI": lambda chains, value, limit: (
        f"E-BFMI is below {limit:g} in {listing(chains)}, down to {value:.2f}: the energy changes "
        "slowly, as it does along a funnel or in heavy tails."
    ),
    "geometry not examined": _not_examined,
    "centring not examined": lambda variables: (
        f"Centring was not examined for {listing(variables)}: that needs an independent normal "
        "prior whose scale is a parameter too, and none was found."
    ),
    "dense mass in use": lambda: (
        "The parameters are strongly correlated, but the sampler's long steps show that its mass "
        "matrix already allows for that."
    ),
    "mass matrix not examined": lambda limit: (
        f"A dense mass matrix was not examined, since a warm-up cannot estimate one for more than "
        f"{limit} parameters."
    ),
    "constraints unknown": lambda: (
        "CmdStan's files do not record constraints. The lines take each scale to be declared "
        "positive, and each effect and location to have no bounds."
    ),
    "not NUTS": lambda: (
        "The trace has no record of NUTS. The gains are those of NUTS, and hold only if these "
        "draws fit the model; see check()."
    ),
    "trouble remains": lambda: (
        "The run has divergences, stalls or chains that are far apart, and none of the changes "
        "that were examined would help; see check()."
    ),
}


class AdviceTable(Table):
    """Prints each row's code below the table, and says so if there is no row."""

    @property
    def _constructor(self) -> Callable[..., "AdviceTable"]:
        return AdviceTable

    def _is_whole(self) -> bool:
        return list(self.columns) == COLUMNS

    def _parts(self) -> tuple[pd.DataFrame, list[str], list[str]]:
        rows = pd.DataFrame(self).drop(columns="how").fillna({"scale": "", "location": ""})
        rows["gain"] = list(map(_rounded, rows["gain"]))
        code = [
            f"{label}: " + text.replace("\n", "\n" + " " * len(f"{label}: "))
            for label, text in self["how"].items()
        ]
        notes = [f"Note: {note}" for note in self.attrs.get("notes", ())]
        return rows, code, [IN_ORDER] * (len(rows) > 1) + notes

    def __repr__(self) -> str:
        if not self._is_whole():
            return super().__repr__()
        rows, code, notes = self._parts()
        wrapped = "\n".join(textwrap.fill(note, 100, subsequent_indent="    ") for note in notes)
        head = rows.to_string() if len(rows) else self.attrs.get("nothing", "No rows.")
        return "\n\n".join(part for part in (head, "\n".join(code), wrapped) if part)

    def _repr_html_(self) -> str:
        if not self._is_whole():
            return super()._repr_html_()
        rows, code, notes = self._parts()
        head = rows.to_html(border=0) if len(rows) else ""
        notes = notes if len(rows) else [self.attrs.get("nothing", "No rows."), *notes]
        blocks = [preformatted(text) for text in code]
        return notebook_html("".join([head, *blocks, *(f"<p>{html.escape(n)}</p>" for n in notes)]))


def advice_table(changes: Sequence[Change], library: str | None, examined: bool) -> AdviceTable:
    """Tabulate the changes."""
    rows = [[c.change, c.variable, c.scale, c.location, c.gain, how(c, library)] for c in changes]
    table = AdviceTable(pd.DataFrame(rows, columns=COLUMNS, dtype=object).astype({"gain": float}))
    if not rows:
        table.attrs["nothing"] = NOTHING if examined else "No advice."
    return table
