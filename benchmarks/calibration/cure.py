"""What `reparametrize` gains, and whether `sample_until_accepted` can end in a pass wrongly.

Everything is sampled by nutpie on one core, and times are CPU seconds.
"""

import gc
import logging
import time
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any
from unittest import mock

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import xarray as xr

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.models.real_models import FUNNELS
from benchmarks.models.targets import autoregressive
from benchmarks.models.two_forms import MODELS

SEEDS = (1, 2, 3)
LARGEST_SHARED = 6
"""Forms are compared on the variables that they share, up to this size: those of the top level."""
LOW_RANK_CAP = 20
"""A run with a low-rank mass matrix is stopped after this many times the model's plain run."""
QUIET = {"nuts_sampler": "nutpie", "chains": 4, "cores": 1, "progressbar": False}


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """Give a result and its CPU seconds."""
    gc.collect()  # Earlier models' garbage would be charged to whichever call met it.
    start = time.process_time()
    return function(), time.process_time() - start


class Form:
    """One form of a model, compiled and sampled for each seed."""

    def __init__(self, model: pm.Model, names: list[str]) -> None:
        compiled = nutpie.compile_pymc_model(model)
        self.sample = partial(nutpie.sample, compiled, chains=4, cores=1, progress_bar=False)
        runs = [timed(partial(self.sample, seed=seed, save_warmup=False)) for seed in SEEDS]
        self.traces, self.seconds = zip(*runs, strict=True)
        sizes = np.array(
            [_flat(az.ess(trace, var_names=names), names).min() for trace in self.traces]
        )
        steps = [int(trace.sample_stats["n_steps"].sum()) for trace in self.traces]
        self.per_gradient, self.per_second = (
            float(np.exp(np.log(sizes / np.array(cost)).mean())) for cost in (steps, self.seconds)
        )
        self.divergences = sum(int(trace.sample_stats["diverging"].sum()) for trace in self.traces)


def with_low_rank(plain: Form, names: list[str]) -> float:
    """Give the ESS for each second with a low-rank mass matrix.

    A run that is stopped counts as if it had then given as many independent draws as were wanted.
    """
    speeds = []
    for seed, seconds in zip(SEEDS, plain.seconds, strict=True):
        start = time.process_time()
        sampler = plain.sample(seed=seed, save_warmup=False, adaptation="low_rank", blocking=False)
        try:
            trace = sampler.wait(timeout=LOW_RANK_CAP * seconds)
        except TimeoutError:
            sampler.cancel()
            sizes = plain.traces[0].posterior.sizes
            speeds.append(sizes["chain"] * sizes["draw"] / (time.process_time() - start))
        else:
            spent = time.process_time() - start
            speeds.append(_flat(az.ess(trace, var_names=names), names).min() / spent)
    return float(np.exp(np.log(speeds).mean()))


def _flat(values: Any, names: list[str]) -> np.ndarray:
    return np.concatenate([np.ravel(values[name]) for name in names])


def figures(trace: Any, names: list[str], levels: Sequence[float] = (0.05,)) -> np.ndarray:
    """Give the means, the sds and the quantiles at `levels`, and then their Monte Carlo errors."""
    draws = trace.posterior.to_dataset()[names]
    over = ("chain", "draw")
    values = [draws.mean(over), draws.std(over), *(draws.quantile(p, over) for p in levels)]
    errors = [az.mcse(draws, method="mean"), az.mcse(draws, method="sd")]
    errors += [az.mcse(draws, method="quantile", prob=p) for p in levels]
    return np.array([np.concatenate([_flat(x, names) for x in part]) for part in (values, errors)])


def with_vip(model: pm.Model, names: list[str]) -> float:
    """Give the ESS for each gradient after pymc-extras' VIP; NaN if it takes no effect."""
    from pymc_extras.model.transforms.autoreparam import vip_reparametrize

    normals = (rv.name for rv in model.free_RVs if type(rv.owner.op).__name__ == "NormalRV")
    if not (effects := [name for name in normals if name not in names]):
        return np.nan
    model, vip = vip_reparametrize(model, effects)
    with model:
        vip.fit(n=10_000, progressbar=False, random_seed=0)
    return Form(model, names).per_gradient


def compare_forms(name: str) -> dict[str, Any]:
    """Sample a model as written, in its other form, after VIP, and after `reparametrize`."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    build, is_centred, is_held_out = MODELS[name]
    model, other = build(is_centred), build(not is_centred)
    sizes = {
        rv.name: np.prod(shape)
        for rv in model.free_RVs
        for shape in [rv.shape.eval(mode="FAST_COMPILE")]
    }
    names = [rv.name for rv in other.free_RVs if sizes.get(rv.name, np.inf) <= LARGEST_SHARED]
    own, opposite = Form(model, names), Form(other, names)
    new = az_nksd.reparametrize(own.traces[0], model, progressbar=False)
    ours, better = Form(new, names), max(own, opposite, key=lambda form: form.per_gradient)
    reference, error = figures(better.sample(draws=5000, target_accept=0.99, seed=0), names)
    found = np.array([figures(trace, names) for trace in ours.traces])
    return {
        "model": name + " *" * is_held_out,
        "as written": 1000 * own.per_gradient,
        "other form": 1000 * opposite.per_gradient,
        "VIP": 1000 * with_vip(model if is_centred else other, names),
        "rewritten": 1000 * ours.per_gradient,
        "/ better": ours.per_gradient / better.per_gradient,
        "per second, / as written": ours.per_second / own.per_second,
        "per second, / low rank": ours.per_second / with_low_rank(own, names),
        "divergences": f"{own.divergences}, then {ours.divergences}",
        "z": ((found[:, 0] - reference) / np.hypot(found[:, 1], error)).ravel(),
        "troubled": not az_nksd.check(own.traces[0], alpha=None, var_names=names),
    }


def forms(write: bool) -> None:
    """Tabulate each model, and the targets."""
    table = pd.DataFrame(study.on_all_cores(compare_forms, list(MODELS)))
    shown = table.drop(columns=["z", "troubled"]).map(
        lambda x: x if isinstance(x, str) else "" if np.isnan(x) else f"{float(f'{x:.2g}'):g}"
    )
    study.publish("reparametrize", list(shown.columns), shown.to_numpy().tolist(), write)
    rows = []
    for part, own in table.groupby(
        table["model"].str.endswith("*").map({False: "tuning", True: "held out"}), sort=False
    ):
        gain, speed = own["/ better"], own["per second, / as written"]
        rows.append(
            [
                part,
                f"{(gain >= 0.9).sum()} of {len(own)}",
                f"{gain.median():.1f}",
                f"{speed.min():.2f}",
            ]
        )
        rows[-1] += [
            f"{speed[own['troubled']].median():.1f}",
            f"{own['per second, / low rank'][own['troubled']].median():.1f}",
            study.rate(abs(np.concatenate([*own["z"]])) < 2),
        ]
    header = ["models", "0.9 of the better form", "median over it", "least per second"]
    study.publish(
        "reparametrize targets",
        [
            *header,
            "median per second, troubled",
            "the same, / low rank",
            "figures within two errors, %",
        ],
        rows,
        write,
    )


def time_of_rewriting(name: str) -> list[float]:
    """Time `reparametrize` as a share of its pilot, alone and once the gradient has been built."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    twin, model = (MODELS[name].build(MODELS[name].is_centred) for _ in range(2))
    nutpie.compile_pymc_model(twin)  # This fills the cache, so the pilot is as quick as it can be.
    options = {"random_seed": 1, "compute_convergence_checks": False, **QUIET}
    trace, sampling = timed(partial(pm.sample, model=model, **options))
    rewrite = partial(az_nksd.reparametrize, trace, model, progressbar=False)
    return [timed(rewrite)[1] / sampling for _ in range(2)]


def cost(write: bool) -> None:
    """Tabulate those shares."""
    shares = np.transpose(study.on_all_cores(time_of_rewriting, [*MODELS]))
    rows = [
        [way, f"{np.median(x):.2f}", f"{x.max():.2f}", f"{(x <= 0.25).sum()} of {len(x)}"]
        for way, x in zip(("alone", "called again"), shares, strict=True)
    ]
    study.publish("reparametrize time", ["", "median", "most", "at most 0.25"], rows, write)


def _biased(
    rng: np.random.Generator,
    shift: float,
    troubles: Iterator[bool],
    draws: int = 1000,
    **options: Any,
) -> Any:
    """Stand in for a sampler whose mean is off, and which diverges once in a troubled round."""
    x = shift + autoregressive(rng, (4, draws, 1), 0.5)[..., 0]
    diverging = (np.arange(x.size).reshape(x.shape) == 0) & next(troubles)
    groups = {"posterior": {"x": x}, "sample_stats": {"diverging": diverging}}
    dims = ("chain", "draw")
    return xr.DataTree.from_dict(
        {g: xr.Dataset({k: (dims, v) for k, v in own.items()}) for g, own in groups.items()}
    )


def laundering(write: bool, runs: int = 100) -> None:
    """Set the loop on a biased sampler, whose rounds each have an even chance of a divergence."""
    with pm.Model() as model:
        pm.Normal("x")
    rows, quiet = [], {"search": 0, "progressbar": False}
    for shift in (0.06, 0.1, 0.14):
        once, looped = [], []
        for seed, rng in enumerate(study.generators(shift, runs)):
            once.append(az_nksd.check(_biased(rng, shift, iter([False])), model, **quiet).passed)
            with mock.patch.object(
                pm, "sample", partial(_biased, rng, shift, iter(rng.random(4) < 0.5))
            ):
                looped.append(bool(az_nksd.sample_until_accepted(model, random_seed=seed, **quiet)))
        rows.append([shift, study.rate(once), study.rate(looped)])
    study.publish(
        "laundering", ["bias, in sds", "one check passes, %", "the loop passes, %"], rows, write
    )


def _schools_and_a_mode() -> pm.Model:
    """Put a mode that few chains find beside a funnel that the loop can cure."""
    with FUNNELS["eight schools"](True) as model:
        pm.NormalMixture("x", [0.8, 0.2], [0.0, 12.0], [1.0, 0.5], initval=0.0)
    return model


def far_mode(write: bool, runs: int = 20) -> None:
    """Count the passes of a posterior of which every run misses a mode."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    model = _schools_and_a_mode()
    passes = sum(
        bool(az_nksd.sample_until_accepted(model, random_seed=seed, **QUIET))
        for seed in range(runs)
    )
    row = ["eight schools beside a far mode", runs, passes]
    study.publish("far mode", ["model", "runs", "the loop passes"], [row], write)


def _large(kind: str, size: int) -> pm.Model:
    """Observe each element of an effect three times."""
    rng, place = next(study.generators(size, 1)), np.arange(3 * size) % size
    truth = rng.normal(0, 0.5, size)
    with pm.Model() as model:
        if kind == "groups":
            x = pm.Normal("a") + pm.HalfNormal("sd") * pm.Normal("z", shape=size)
        else:
            start, truth = pm.Normal.dist(), truth.cumsum()
            x = pm.GaussianRandomWalk("x", 0, pm.HalfNormal("sd"), init_dist=start, shape=size)
        pm.Normal("y", x[place], pm.HalfNormal("sigma"), observed=rng.normal(truth[place]))
    return model


def measure_size(kind: str) -> list[list[str]]:
    """Rewrite an ever larger effect, from a short pilot."""
    rows = []
    for count in (1000, 10_000):
        options = {"tune": 500, "random_seed": 1, "compute_convergence_checks": False, **QUIET}
        trace, sampling = timed(partial(pm.sample, 500, model=_large(kind, count), **options))
        tracemalloc.start()
        az_nksd.reparametrize(trace, _large(kind, count))
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        seconds = timed(partial(az_nksd.reparametrize, trace, _large(kind, count)))[1]
        measured = f"{seconds:.1f}", f"{seconds / sampling:.2f}", f"{peak:.0f}"
        rows.append([f"{count:,} {kind}", *measured])
    return rows


def size(write: bool) -> None:
    """Tabulate the time and the memory for many groups, and for a long walk."""
    groups, steps = study.on_all_cores(measure_size, ["groups", "steps of a walk"])
    header = ["effect", "seconds", "time / pilot", "peak MiB"]
    study.publish("reparametrize size", header, groups + steps, write)


if __name__ == "__main__":
    PARTS = {part.__name__: part for part in (forms, cost, laundering, far_mode, size)}
    arguments = study.arguments(__doc__, parts=PARTS)
    for chosen in arguments.only:
        PARTS[chosen](arguments.write)
