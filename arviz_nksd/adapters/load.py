"""From a user's arguments to a `ScoredTrace` object."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

from numpy.typing import ArrayLike

from arviz_nksd.adapters.models.families import (
    Density,
    attributes_of,
    family_of,
    has_enclosing_model,
)
from arviz_nksd.adapters.models.scoring import score
from arviz_nksd.adapters.scored import ScoredTrace
from arviz_nksd.adapters.traces.arrays import as_trace
from arviz_nksd.adapters.traces.files import read_paths
from arviz_nksd.adapters.traces.kinds import DrawKind
from arviz_nksd.adapters.traces.marketing import marketing_model
from arviz_nksd.adapters.traces.single_point import no_sample
from arviz_nksd.adapters.traces.stan_fit import no_gradients, read_fit
from arviz_nksd.adapters.traces.stored import has_scores, read_scores
from arviz_nksd.adapters.traces.trace import Trace, open_trace
from arviz_nksd.adapters.traces.weights import counted_draws, find_weights, unweighted
from arviz_nksd.runtime.errors import NKSDError
from arviz_nksd.runtime.seeds import Seed, Streams


@dataclass(frozen=True)
class Request:
    """The options that all functions on traces share, with their defaults."""

    var_names: str | Sequence[str] | None = None
    filter_vars: Literal["like", "regex"] | None = None
    coords: Mapping[str, Any] | None = None
    group: str = "posterior"
    sample_dims: str | Sequence[str] | None = None
    log_weights: str | ArrayLike | Literal[False] | None = None
    check_model: bool = True
    random_seed: Seed = 0
    progressbar: bool = True

    @cached_property
    def streams(self) -> Streams:
        """The random numbers of one call."""
        return Streams.from_seed(self.random_seed)

    def open(self, idata: Any) -> Trace:
        """Find the draws that were asked for."""
        if not isinstance(self.coords, Mapping | None):
            raise NKSDError(f"coords must map dimension names to labels; got {self.coords!r}.")
        idata = as_trace(read_fit(read_paths(idata)), self.group)
        trace = open_trace(idata, self.group, self.sample_dims, self.coords or {})
        is_one_draw = all(trace.groups[trace.name].sizes[dim] == 1 for dim in trace.sample_dims)
        if is_one_draw and not (trace.stats or has_scores(trace)):  # A sampler leaves statistics.
            raise no_sample(f"The trace's {trace.name}")
        return trace

    def to_judge(self, idata: Any, join_short_chains: bool = True) -> Trace:
        """Open a trace, and make its draws ones that the tests can take as they are."""
        trace = self.open(idata)
        if weighting := find_weights(trace, self.log_weights):
            return unweighted(weighting, self.streams.of("weights"))
        return trace.with_short_chains_joined() if join_short_chains else trace

    def load(self, idata: Any, model: Any, join_short_chains: bool = True) -> ScoredTrace:
        """Score the draws, and select the coordinates that were asked for."""
        scored = self.score(self.to_judge(idata, join_short_chains), model)
        selected = self._select(scored)
        weighting = scored.trace.weighting
        if not weighting:
            return selected
        # A chain whose weight lies on one draw would look frozen. It is named as uneven instead.
        counted = weighting.counts.sum(axis=1 if weighting.by_chain else None)
        if counted.min() < 2:
            return selected
        kind = DrawKind.SHORT_CHAINS if scored.trace.kind.is_joined else DrawKind.LONG_CHAINS
        unthinned = replace(counted_draws(weighting), kind=kind)
        return replace(selected, unthinned=self._select(self.score(unthinned, model)))

    def _select(self, scored: ScoredTrace) -> ScoredTrace:
        return scored.select(self.var_names, self.filter_vars, self.coords or {})

    def for_the_whole_model(self, idata: Any) -> "Request":
        """Keep the choice of chains and draws, and drop that of variables and their elements."""
        dims = self.open(idata).sample_dims
        draws = {dim: labels for dim, labels in (self.coords or {}).items() if dim in dims}
        return replace(self, var_names=None, filter_vars=None, coords=draws)

    def score(self, trace: Trace, model: Any) -> ScoredTrace:
        """Take scores from `model`, else from the trace, else from the enclosing model."""
        if model is None and has_scores(trace):
            return read_scores(trace, self.progressbar)
        if model is None and trace.library == "CmdStan" and not has_enclosing_model():
            raise no_gradients()
        family = family_of(model)
        if trace.is_unconstrained and not isinstance(model, Density):
            raise NKSDError(
                "A trace from from_cmdstan holds unconstrained values, which this model would take "
                "for constrained ones. Leave the model out, or pass CmdStanPy's fit or CmdStan's "
                "ordinary output."
            )
        if not marketing_model(trace) and (attrs := attributes_of(model)):
            trace = replace(trace, attrs=attrs)  # It was sampled without the model's own fit.
        binding = family.bind(trace, model, self.check_model)
        scored = score(binding, self.check_model, self.progressbar)
        return scored if binding.trace is trace else replace(scored, given=trace)
