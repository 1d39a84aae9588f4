"""Fit a model by its library's own call, and keep what `pm.sample` returned.

A stored trace goes through the library again, so the model is always as a fit leaves it.
"""

import pickle
import signal
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import arviz_nksd as az_nksd
from benchmarks.calibration.outside.fits import COMMON, Capped, Fit, digest, seed_of
from benchmarks.calibration.outside.steps import REWRITING, Step
from benchmarks.models.outside_labels import LIBRARY_EDITS
from benchmarks.models.outside_libraries import MODELS

CAP = 120
"""The seconds of CPU that `pm.sample` may take, its compilation included."""
WRAPPERS = ("pymc-marketing", "causalpy")
"""These libraries keep their PyMC model in the attribute `model`."""


@dataclass(frozen=True)
class LibraryCase:
    """One of the models that a library builds."""

    name: str
    cache: Path
    by_attribute: bool = False
    """Whether `check` gets the PyMC model of a wrapper, and not the wrapper."""

    @property
    def source(self) -> str:
        """The name of the library."""
        return MODELS[self.name].library

    def has_edit(self, cause: str) -> bool:
        """Tell whether an edit is written for this cause."""
        return (self.name, cause) in LIBRARY_EDITS

    def fit(self, step: Step | None = None) -> Fit:
        """Sample with the library's defaults and a step's changes, or read that fit."""
        import pymc as pm

        seed = seed_of(self.name, step)
        step = step or Step()
        names = {"az_nksd": az_nksd, "pm": pm, "np": np, "model_config": {}}
        is_rewritten = REWRITING in step.python
        if is_rewritten:
            model = az_nksd.reparametrize(*self.fit(), progressbar=False)
            form = _constants_of(model)
        else:
            form = LIBRARY_EDITS.get((self.name, step.edit), {})
            model, fit = MODELS[self.name].build(**form)
            names["model"] = model
            exec(step.python, names)
            if names["model_config"]:
                model, fit = MODELS[self.name].build(**names["model_config"])
        keywords = {name: eval(value, names) for name, value in step.keywords.items()}
        keywords = COMMON | keywords | {"random_seed": seed}
        key = digest(step.keywords, step.python, form, seed)
        stored = (
            self.cache / "fits" / f"{self.name}-{key}{'-looped' if step.is_looped else ''}.pickle"
        )
        loop = az_nksd.until_accepted() if step.is_looped else nullcontext()
        with loop, _sampling_once(stored):
            if is_rewritten:
                return Fit(pm.sample(model=model, **keywords), model)
            trace = fit(**keywords)
        return Fit(trace, model.model if self.by_attribute and self.source in WRAPPERS else model)


def _constants_of(model: Any) -> list[str]:
    """List what tells one rewriting of a model from another."""
    from pytensor.graph.traversal import ancestors
    from pytensor.tensor import TensorConstant

    constants = [node for node in ancestors([model.logp()]) if isinstance(node, TensorConstant)]
    sizes = {f"{np.abs(node.data.astype(float)).sum():.6g}" for node in constants}
    return [value.name for value in model.value_vars] + sorted(sizes)


@contextmanager
def _sampling_once(stored: Path) -> Iterator[None]:
    """Let `pm.sample` keep its trace in a file, and return that from then on."""
    import pymc as pm

    sample = pm.sample

    @wraps(sample)
    def sample_or_read(*arguments: Any, **keywords: Any) -> Any:
        if not stored.exists():
            try:
                with _cap():
                    trace = sample(*arguments, **keywords)
            except Capped:
                trace = None
            stored.parent.mkdir(parents=True, exist_ok=True)
            stored.write_bytes(pickle.dumps(trace))
        trace = pickle.loads(stored.read_bytes())
        if trace is None:
            raise Capped
        return trace

    with mock.patch("pymc.sample", sample_or_read):
        yield


@contextmanager
def _cap() -> Iterator[None]:
    def stop(*_: Any) -> None:
        raise Capped

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, CAP, 1)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
