"""CPU time and memory on one core, with the models of real size.

Each model is sampled once, in a new process. A first call is timed in that process as sampling left
it, or in a copy of it, so it profits from no other call. Only the compile caches on disk are warm.

The parts are:

- models: `check` against sampling, `summary` against ``az.summary``, and their memory;
- functions: every public function and plot, on two of the models;
- routes: `check` through NumPyro, CmdStan, stored scores and the command;
- growth: ten times the groups, rows and draws, on exact draws.
"""

import argparse
import gc
import io
import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import arviz as az
import matplotlib.pyplot as plt

import arviz_nksd as az_nksd
from benchmarks import study
from benchmarks.models import real_size
from benchmarks.timing import growth
from benchmarks.timing.clock import ONE_CORE, cpu_seconds, in_a_process, resident, show

FIXED_ALLOWANCE = 300e6
TIMES_DRAWS_AND_SCORES = 4
"""A call may add so many bytes to the trace, and so many times the size of the draws and scores."""
WARMING_DRAWS = 400
"""A call on this many draws of each chain fills the compile caches."""
WITH_EVERY_FUNCTION = ("item_response", "growth_in_maths")
FUNCTIONS = (
    *("check", "summary", "parameters", "estimate", "regions", "advise", "trajectory", "thin"),
    *("compare", "add_scores", "reparametrize", "plot_test", "plot_parameters", "plot_regions"),
    *("plot_diagnosis", "plot_trajectory", "plot_compare"),
)
BY_EVERY_ROUTE = "item_response"
PROPHET_SIZE = (500, 25, 20)
"""The rows, bends and seasons of Prophet's program, which stands for CmdStan."""


class Cost(NamedTuple):
    """What a call took."""

    seconds: float
    memory: int
    """The bytes by which the process grew, at its peak."""
    value: Any


def measured(function: Callable[[], Any]) -> Cost:
    """Measure a call in this process."""
    values = []
    gc.collect()  # The garbage of sampling is no cost of the call.
    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak of the memory.
    before = resident("VmRSS")
    seconds = cpu_seconds(lambda: values.append(function()))
    return Cost(seconds, resident("VmHWM") - before, values[0])


def first_call(function: Callable[[], Any]) -> Cost:
    """Measure a call in a copy of this process. What it returns must pickle.

    The copy pays for each page of memory that it writes to, so it is somewhat slower.
    """
    return in_a_process("fork", partial(measured, function))


def call(function: str, idata: Any, model: Any) -> None:
    """Call a public function with its defaults, and render the figure if it makes one."""
    if function.endswith("compare"):
        idata = {"first": idata.isel(chain=[0, 1]), "second": idata.isel(chain=[2, 3])}
    getattr(az_nksd, function)(idata, model, progressbar=False)
    if function.startswith("plot"):
        plt.savefig(io.BytesIO())


def warm(function: str, idata: Any, model: Any) -> None:
    """Fill the compile caches on disk, and leave this process as it is."""
    brief = idata.isel(draw=slice(WARMING_DRAWS))
    in_a_process("fork", partial(call, function, brief, model))


def cause_of(idata: Any, model: Any) -> str:
    """Give the cause that `check` names."""
    diagnosis = az_nksd.check(idata, model, progressbar=False).diagnosis
    return diagnosis["cause"] if diagnosis else "passes"


def model_row(name: str, cache: Path | None) -> list[str]:
    """Measure `check` and `summary` on one model."""
    model = real_size.MODELS[name]()
    idata, sampling = real_size.fit(name, model, cache)
    warm("check", idata, model)
    summary = first_call(partial(call, "summary", idata, model))
    of_arviz = first_call(lambda: len(az.summary(idata)))
    check = measured(partial(cause_of, idata, model))

    pymc_model = model.backend.model if hasattr(model, "backend") else model
    parameters = sum(values.size for values in pymc_model.initial_point().values())
    rows = sum(values.size for values in idata["observed_data"].data_vars.values())
    draws = idata["posterior"].sizes["chain"] * idata["posterior"].sizes["draw"]
    draws_and_scores = 2 * 8 * draws * parameters
    allowance = TIMES_DRAWS_AND_SCORES * draws_and_scores + FIXED_ALLOWANCE
    memory = max(check.memory, summary.memory)
    return [
        name,
        f"{parameters:,}",
        f"{rows:,}",
        check.value,
        show(sampling),
        f"{check.seconds / sampling:.2f}",
        f"{summary.seconds / of_arviz.seconds:.2f}",
        f"{memory / 1e6:,.0f} MB ({memory / allowance:.2f})",
    ]


def models(args: argparse.Namespace) -> None:
    """Measure the chosen models. The others keep the rows that they have in the docs."""
    marker = "real size"
    page = (study.DOCS / "performance.md").read_text()
    table = page.partition(f"<!-- {marker} -->")[2].partition("<!-- end -->")[0]
    written = (line.strip("| ").split(" | ") for line in table.splitlines())
    by_name = {row[0]: row for row in written} if args.write else {}
    header = ["model", "parameters", "rows", "cause", "sampling", "`check` / sampling"]
    header += ["`summary` / `az.summary`", "memory (/ allowance)"]
    for name in args.only or real_size.MODELS:
        by_name[name] = in_a_process("spawn", partial(model_row, name, args.cache))
        # The table is written after each model, so that one which cannot be built loses no other.
        rows = [by_name[known] for known in real_size.MODELS if known in by_name]
        study.publish(marker, header, rows, args.write)


def function_shares(name: str, cache: Path | None) -> list[str]:
    """Give the seconds of sampling, and each function's first call as a share of them."""
    model = real_size.MODELS[name]()
    idata, sampling = real_size.fit(name, model, cache)
    column = [show(sampling)]
    for function in FUNCTIONS:
        if name == WITH_EVERY_FUNCTION[0]:  # This package's loops then serve the other model too.
            warm(function, idata, model)
        seconds = first_call(partial(call, function, idata, model)).seconds
        print(name, function, show(seconds), flush=True)
        column.append(f"{seconds / sampling:.2f}")
    return column


def functions(args: argparse.Namespace) -> None:
    """Time every public function that takes a trace and its model."""
    names = args.only or WITH_EVERY_FUNCTION
    columns = [in_a_process("spawn", partial(function_shares, name, args.cache)) for name in names]
    labels = ["sampling", *(f"`{function}`" for function in FUNCTIONS)]
    rows = zip(labels, *columns, strict=True)
    study.publish("real size, functions", ["", *names], rows, args.write)


def route_row(route: str, sampling: float, seconds: float) -> list[str]:
    """Set the time of a `check` against that of its sampler."""
    return [route, show(sampling), show(seconds), f"{seconds / sampling:.2f}"]


def command_seconds(*arguments: str) -> float:
    """Time the command, with its imports."""
    command = [sys.executable, "-m", "arviz_nksd", *arguments]
    results = []
    seconds = cpu_seconds(lambda: results.append(subprocess.run(command, capture_output=True)))
    if b"arviz-nksd: error" in results[0].stderr:
        raise RuntimeError(results[0].stderr.decode())
    return seconds


def routes_from_pymc(cache: Path | None) -> list[list[str]]:
    """Check nutpie's draws with the model and with stored scores, in Python and by the command."""
    model = real_size.MODELS[BY_EVERY_ROUTE]()
    idata, sampling = real_size.fit(BY_EVERY_ROUTE, model, cache)
    warm("check", idata, model)
    seconds = {"PyMC": first_call(partial(cause_of, idata, model)).seconds}
    stored = in_a_process("fork", partial(az_nksd.add_scores, idata, model, progressbar=False))
    seconds["stored scores"] = first_call(partial(cause_of, stored, None)).seconds
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/trace.nc"
        stored.to_netcdf(path)
        seconds["the command, with stored scores"] = command_seconds("check", path)
        idata.to_netcdf(path)
        source = f"{real_size.__file__}:{BY_EVERY_ROUTE}"
        seconds["the command, with the model"] = command_seconds("check", path, "--model", source)
    return [route_row(route, sampling, spent) for route, spent in seconds.items()]


def item_response_in_numpyro(answers: Any) -> None:
    """State the model of `real_size.item_response`."""
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    people, items = answers.shape
    ability = numpyro.sample("ability", dist.Normal().expand([people]))
    difficulty_sd = numpyro.sample("difficulty_sd", dist.HalfNormal(2))
    difficulty = numpyro.sample("difficulty", dist.Normal(0, difficulty_sd).expand([items]))
    slope_sd = numpyro.sample("slope_sd", dist.HalfNormal(0.5))
    slope = jnp.exp(slope_sd * numpyro.sample("slope_z", dist.Normal().expand([items])))
    numpyro.sample("y", dist.Bernoulli(logits=slope * ability[:, None] - difficulty), obs=answers)


def numpyro_route() -> list[str]:
    """Check NumPyro's own draws. JAX compiles afresh in each process, for both calls."""
    import jax
    import numpyro

    numpyro.set_platform("cpu")  # ArviZ has imported it lazily, and needs it to be loaded whole.
    from numpyro.infer import MCMC, NUTS

    pymc_model = real_size.item_response()
    answers = pymc_model.rvs_to_values[pymc_model["y"]].eval()
    lengths = {"num_warmup": real_size.NUTPIE["tune"], "num_samples": 1000, "num_chains": 4}
    kernel = NUTS(item_response_in_numpyro)
    mcmc = MCMC(kernel, **lengths, chain_method="sequential", progress_bar=False)

    def sample() -> None:
        mcmc.run(jax.random.key(1), answers)
        jax.block_until_ready(mcmc.get_samples())

    sampling = cpu_seconds(sample)
    idata = mcmc.get_samples(group_by_chain=True)
    model = az_nksd.NumPyroModel(item_response_in_numpyro, answers)
    return route_row("NumPyro", sampling, cpu_seconds(partial(cause_of, idata, model)))


def cmdstan_route() -> list[str]:
    """Check CmdStan's own draws of Prophet's program."""
    from benchmarks.models.prophet_case import prophet_data, prophet_model

    logging.disable(logging.WARNING)
    program = prophet_model()
    data = prophet_data(*PROPHET_SIZE)
    fits = []
    options = {"seed": 1, "show_progress": False, "parallel_chains": 1}
    sampling = cpu_seconds(lambda: fits.append(program.sample(data, **options)))
    model = az_nksd.StanModel(program, data)
    return route_row("CmdStan", sampling, cpu_seconds(partial(cause_of, fits[0], model)))


def routes(args: argparse.Namespace) -> None:
    """Time `check` by each way of giving it draws and scores."""
    rows = in_a_process("spawn", partial(routes_from_pymc, args.cache))
    rows += [in_a_process("spawn", route) for route in (numpyro_route, cmdstan_route)]
    header = ["route", "sampling", "`check`", "`check` / sampling"]
    study.publish("real size, routes", header, rows, args.write)


def tenfold(args: argparse.Namespace) -> None:
    """Time ten times the groups, rows and draws."""
    study.publish("growth", growth.HEADER, in_a_process("spawn", growth.rows), args.write)


PARTS = {"models": models, "functions": functions, "routes": routes, "growth": tenfold}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=["models"])
    parser.add_argument("--only", nargs="+", choices=real_size.MODELS, help="the models to time")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the fits for a rerun")
    parser.add_argument("--write", action="store_true", help="put the tables in docs/")
    arguments = parser.parse_args()
    os.environ.update(ONE_CORE, MPLBACKEND="agg")
    for part in arguments.parts:
        PARTS[part](arguments)
