"""Taking the advice: each model is sampled in every form, and `advise` is set against the truth.

A setting is a form and a mass matrix. Its efficiency is the least bulk ESS of the scalar variables
for each gradient, as the geometric mean of several runs. A true gain is a ratio of two of those.
"""

import pickle
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.models.mixed_models import HELD_OUT, TUNED_ON, all_forms, form_data

LARGE_GAIN = 3
RUNS = 3
MODELS = TUNED_ON | HELD_OUT


class Setting(NamedTuple):
    """The form of each effect, and nutpie's adaptation of the mass matrix."""

    form: tuple[tuple[str, str], ...]
    mass: str = "diag"


def sample_every_setting(name: str, model: pm.Model, cache: Path) -> dict[Setting, Any]:
    """Give each setting's efficiency, and its runs if the mass matrix is diagonal."""
    import nutpie

    path = cache / f"advice-{zlib.crc32(name.encode())}.pickle"
    if path.exists():
        return {Setting(*key): value for key, value in pickle.loads(path.read_bytes()).items()}
    compiled, found = nutpie.compile_pymc_model(model), {}
    scalars = [rv.name for rv in model.free_RVs if not rv.ndim]
    quiet = {"chains": 4, "cores": 1, "progress_bar": False, "save_warmup": False}
    for form in all_forms(model):
        for mass in ("diag", "low_rank"):
            setting, own = Setting(tuple(form.items()), mass), compiled.with_data(**form_data(form))
            runs = [
                nutpie.sample(own, seed=int(rng.integers(2**31)), adaptation=mass, **quiet)
                for rng in study.generators((name, *setting), RUNS)
            ]
            least = [min(map(float, az.ess(run, var_names=scalars).values())) for run in runs]
            steps = [float(run.sample_stats["n_steps"].sum()) for run in runs]
            efficiency = np.exp(np.log(np.divide(least, steps)).mean())
            found[setting] = efficiency, runs if mass == "diag" else []
    path.write_bytes(pickle.dumps({tuple(key): value for key, value in found.items()}))
    return found


def followed(setting: Setting, row: Any) -> Setting:
    """Make the change that a row of advice names."""
    if row.change == "dense mass":
        return setting._replace(mass="low_rank")
    centred = "centred on the intercept" if row.location else "centred"
    form = dict(setting.form) | {row.variable: centred if row.change == "centre" else "non-centred"}
    return setting._replace(form=tuple(form.items()))


def single_changes(setting: Setting, settings: Any) -> Iterator[tuple[str, Setting]]:
    """List the settings that differ in one thing, and name that thing."""
    yield "dense mass", setting._replace(mass="low_rank")
    for other in settings:
        changed = [name for name, _ in set(other.form) - set(setting.form)]
        if other.mass == "diag" and len(changed) == 1:
            yield changed[0], other


def measure(cache: Path, name: str) -> dict[str, list[dict[str, Any]]]:
    """Follow the advice for each run, and look for the large gains that it leaves out."""
    model = MODELS[name]()
    found = sample_every_setting(name, model, cache)
    efficiency = {setting: value for setting, (value, _) in found.items()}
    advised, large = [], []
    for start, (_, runs) in found.items():
        pm.set_data(form_data(dict(start.form)), model=model)
        for run in runs:
            table, setting = az_nksd.advise(run, model, progressbar=False), start
            rows = list(
                table[table["change"].isin(["centre", "non-centre", "dense mass"])].itertuples()
            )
            for row in rows:
                before, setting = setting, followed(setting, row)
                true = efficiency[setting] / efficiency[before]
                advised.append({"change": row.change, "predicted": row.gain, "true": true})
            named = {row.change if row.change == "dense mass" else row.variable for row in rows}
            best: dict[str, float] = {}
            for what, other in single_changes(start, efficiency):
                best[what] = max(best.get(what, 0), efficiency[other])
            large += [
                {
                    "change": what if what == "dense mass" else "form",
                    "advised": what in named,
                    "outdone": efficiency[setting] >= value,
                }
                for what, value in best.items()
                if value >= LARGE_GAIN * efficiency[start]
            ]
    return {"advised": advised, "large": large}


def summarise(results: list[dict[str, Any]]) -> list[list[Any]]:
    """Give a row for the changes of form, one for the mass matrix, and one for both."""
    advised, large = (
        pd.DataFrame([row for result in results for row in result[key]])
        for key in ("advised", "large")
    )
    advised["change"] = advised["change"].where(advised["change"] == "dense mass", "form")
    rows = []
    for kinds in (["form"], ["dense mass"], ["form", "dense mass"]):
        own, gains = (table[table["change"].isin(kinds)] for table in (advised, large))
        factor = np.exp(abs(np.log(own["predicted"] / own["true"])).median())
        rows.append(
            [
                kinds[0] if len(kinds) == 1 else "both",
                f"{gains['advised'].sum()} of {len(gains)}",
                f"{(gains['advised'] | gains['outdone']).sum()} of {len(gains)}",
                f"{(own['true'] < 1).sum()} of {len(own)}",
                f"{own['true'].min():.2f}",
                f"{factor:.2f}",
            ]
        )
    return rows


if __name__ == "__main__":
    args = study.arguments(__doc__, cache=True)
    rows = [
        [group, *row]
        for group, models in {"tuned on": TUNED_ON, "held out": HELD_OUT}.items()
        for row in summarise(study.on_all_cores(partial(measure, args.cache), list(models)))
    ]
    header = ["models", "change", "true gains of 3 or more: advised", "advised or outdone"]
    header += ["advised changes that did harm", "least true gain"]
    header += ["median factor, predicted to true"]
    study.publish("advice", header, rows, args.write)
