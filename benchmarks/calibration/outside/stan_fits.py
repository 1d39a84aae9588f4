"""Sample posteriordb's programs with CmdStan, and keep the executables and the fits."""

import math
import pickle
import re
import resource
import shutil
import subprocess
import zipfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import arviz_nksd as az_nksd
from benchmarks.calibration.outside.fits import COMMON, Capped, Fit, digest, seed_of
from benchmarks.calibration.outside.steps import Step, with_lines
from benchmarks.models.outside_labels import STAN_EDITS

CAP = 90
"""The seconds of CPU that the four chains may take."""


@dataclass(frozen=True)
class StanCase:
    """One of posteriordb's posteriors."""

    posterior: str
    clone: Path
    cache: Path
    source = "stan"

    @property
    def name(self) -> str:
        """The name of the program."""
        return self.posterior.partition("-")[2]

    def has_edit(self, cause: str) -> bool:
        """Tell whether an edit is written for this cause."""
        return (self.name, cause) in STAN_EDITS

    def program(self, step: Step) -> tuple[str, str]:
        """Give the name and the text of the program after a step."""
        path = self.clone / "posterior_database" / "models" / "stan" / f"{self.name}.stan"
        text = path.read_text()
        if not (step.stan or step.edit):
            return self.name, text
        if step.stan:
            text = with_lines(text, step.stan)
        for pattern, replacement in STAN_EDITS.get((self.name, step.edit), {}).items():
            text, count = re.subn(pattern, replacement, text)
            assert count, f"{self.name} has nothing like {pattern}"
        return f"{self.name}_{digest(text)}", text

    def fit(self, step: Step | None = None) -> Fit:
        """Sample with CmdStan's defaults and a step's changes, or read that fit from the cache."""
        from cmdstanpy import CmdStanModel

        seed = seed_of(self.name, step)
        step = step or Step()
        program = self.cache / "programs" / self.program(step)[0]
        model = CmdStanModel(stan_file=program.with_suffix(".stan"), exe_file=program)
        data = self._data()
        folder = self.cache / "fits" / f"{program.name}-{digest(step.keywords, step.python, seed)}"
        stored = folder / "fit.pickle"
        if not stored.exists():
            names: dict[str, Any] = {}
            exec(step.python, names)
            keywords = {name: eval(value, names) for name, value in step.keywords.items()}
            keywords = {"chains": COMMON["chains"], **keywords, "seed": seed, "output_dir": folder}
            shutil.rmtree(folder, ignore_errors=True)
            stored.write_bytes(pickle.dumps(_sample(model, data, keywords)))
        fit = pickle.loads(stored.read_bytes())
        if fit is None:
            raise Capped
        return Fit(fit, az_nksd.StanModel(model, data))

    def _data(self) -> str:
        name = f"{self.posterior.partition('-')[0]}.json"
        path = self.cache / "data" / name
        if not path.exists():
            packed = self.clone / "posterior_database" / "data" / "data" / f"{name}.zip"
            path.parent.mkdir(parents=True, exist_ok=True)
            with zipfile.ZipFile(packed) as archive:
                path.write_bytes(archive.read(archive.namelist()[0]))
        return str(path)


def _seconds_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _sample(model: Any, data: str, keywords: dict[str, Any]) -> Any:
    """Run the chains in turn, each with the CPU time that is left; None if that is too little."""
    end = _seconds_of_children() + CAP
    popen = subprocess.Popen

    def start_chain(*arguments: Any, **options: Any) -> Any:
        left = max(math.ceil(end - _seconds_of_children()), 1)
        limit = partial(resource.setrlimit, resource.RLIMIT_CPU, (left, left))
        return popen(*arguments, preexec_fn=limit, **options)

    try:
        with mock.patch("subprocess.Popen", start_chain):
            return model.sample(data, parallel_chains=1, show_progress=False, **keywords)
    except RuntimeError:
        if _seconds_of_children() < end - 1:
            raise
        return None
