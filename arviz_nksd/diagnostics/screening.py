"""Findings that need no test: weighted draws, and one fault that several chains share."""

from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.traces.weights import find_weights
from arviz_nksd.reporting.findings import Finding
from arviz_nksd.reporting.phrases import listing


def weighted_draws(scored: ScoredTrace) -> tuple[Finding, ...]:
    """Find importance weights. Without them, the draws are not meant to fit the model."""
    weights = find_weights(scored.trace)
    if weights is None or weights.name in scored.free_names:
        return ()
    facts = {"name": weights.name, "effective_draws": weights.effective_size}
    return (Finding("inconclusive", "weighted draws", facts),)


def join_bounds(findings: dict[int, Finding]) -> dict[int, Finding]:
    """Give all chains with draws on a bound one finding, since they have one cause and one cure."""
    own = {chain: f.facts for chain, f in findings.items() if f.cause == "on a bound"}
    facts = {
        "chain": listing([f["chain"] for f in own.values()]),
        "count": sum(f["count"] for f in own.values()),
        "length": sum(f["length"] for f in own.values()),
        "parameters": list(dict.fromkeys(name for f in own.values() for name in f["parameters"])),
        "counts": {f["chain"]: f["count"] for f in own.values()},
    }
    return findings | dict.fromkeys(own, Finding("inconclusive", "on a bound", facts))
