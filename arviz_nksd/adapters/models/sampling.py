"""What the loop needs of a library in order to sample with it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import xarray as xr

from arviz_nksd.adapters.models.blocked_start import BlockedStart
from arviz_nksd.adapters.models.plan import RewritingPlan
from arviz_nksd.adapters.traces.run import Run
from arviz_nksd.runtime.seeds import Seed

Sample = Callable[..., Any]
"""The library's own function, such as ``pm.sample``."""
Handler = Callable[[Sample, dict[str, Any]], Any]
"""It gets that function and the keywords of a call to it, and gives the trace."""


class Sampler(ABC):
    """One call of the library's function, which can be made again with changes.

    It decides nothing.
    """

    model: Any
    seed: Seed
    is_quiet: bool
    """Whether the call asks for no progress to be shown."""
    was_interrupted: bool
    """Whether the latest run was cut short. Samplers return the draws so far after Ctrl-C."""

    @abstractmethod
    def sample(self) -> Any:
        """Make the call as the user wrote it."""

    @abstractmethod
    def sample_again(self, model: Any, run: Run, settings: Mapping[str, Any], seed: int) -> Any:
        """Sample a form of the model with the sampler of `run`, and some settings changed."""

    @abstractmethod
    def obstacle(self, settings: Mapping[str, Any], is_rewritten: bool) -> str | None:
        """Say why the user's options rule out other settings, or another form, if they do."""

    @abstractmethod
    def to_check(self, idata: Any) -> xr.DataTree:
        """Give a view of the latest trace that also holds what only its call tells."""

    @abstractmethod
    def finished(self, idata: Any, plan: RewritingPlan | None) -> Any:
        """Make a trace the one that was asked for, with a record of any plan that it followed."""


class Sampling(NamedTuple):
    """The ways into a library's sampler."""

    fit: Callable[[Any, Mapping[str, Any]], Any]
    """It samples a model with some options, as the model's user would."""
    intercepting: Callable[[Handler], AbstractContextManager[None]]
    """Within its block, this thread's calls of the library's function go to the handler."""
    sampler: Callable[[Sample, Mapping[str, Any]], Sampler]
    blocked_start: Callable[[Mapping[str, Any]], BlockedStart | None]
    """It says why a call with these keywords has no finite initial point, if it has none."""
