"""What the studies share: seeded runs on all cores, intervals, and tables in the docs."""

import argparse
import multiprocessing
import os
import pickle
import re
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

DOCS = Path(__file__).parents[1] / "docs"


def arguments(
    description: str | None,
    posteriordb: bool = False,
    parts: Iterable[str] = (),
    cache: bool = False,
    runs: int | None = None,
) -> Any:
    """Read the command line. A study that gives its default `runs` can be asked for more."""
    parser = argparse.ArgumentParser(description=description)
    if posteriordb:
        parser.add_argument("posteriordb", type=Path, help="the folder with posterior_database")
    if cache:
        parser.add_argument("cache", type=Path, help="a folder that keeps the fits for a rerun")
    if parts := list(parts):
        parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    if runs:
        parser.add_argument("--runs", type=int, default=runs, help="the runs of each row")
    parser.add_argument("--write", action="store_true", help="put the tables in docs/")
    return parser.parse_args()


def generators(name: object, runs: int) -> Iterator[np.random.Generator]:
    """Give each run of a setting its own stream, seeded by the setting's name."""
    return (np.random.default_rng([zlib.crc32(str(name).encode()), run]) for run in range(runs))


def nuts_runs(
    model: Any, name: object, runs: int, cache: Path | None, **options: Any
) -> Iterator[Any]:
    """Sample with nutpie, by default 4x1000 draws. The `cache` folder keeps them for a rerun."""
    import nutpie

    compiled = None
    for run, rng in enumerate(generators(name, runs)):
        path = cache and cache / f"{zlib.crc32(str(name).encode())}-{run}.pickle"
        if path and path.exists():
            yield pickle.loads(path.read_bytes())
            continue
        compiled = compiled or nutpie.compile_pymc_model(model)
        quiet = {"chains": 4, "cores": 1, "progress_bar": False, "save_warmup": False}
        trace = nutpie.sample(compiled, seed=int(rng.integers(2**31)), **quiet, **options)
        if path:
            path.write_bytes(pickle.dumps(trace))
        yield trace


def on_all_cores(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Map in single-threaded processes, printing each result as it comes."""
    os.environ.update(NUMBA_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    results = []
    with multiprocessing.get_context("spawn").Pool() as pool:
        for result in pool.imap(function, items):
            print(result, flush=True)
            results.append(result)
    return results


def rate(events: Any) -> str:
    """Give a percentage with its 95% Wilson interval."""
    events = np.ravel(events)
    low, high = stats.binomtest(int(events.sum()), len(events)).proportion_ci(method="wilson")
    return f"{100 * events.mean():.1f} ({100 * low:.1f}\N{EN DASH}{100 * high:.1f})"


def publish(name: str, header: Sequence[str], rows: Iterable[Sequence[Any]], write: bool) -> None:
    """Print a table. With `write`, also put it between its two markers, if the docs show it."""
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
    print(f"\n{table}\n", flush=True)
    if not write:
        return
    marker = f"<!-- {name} -->"
    pages = [page for page in DOCS.glob("*.md") if marker in page.read_text()]
    if not pages:
        print(f"No page shows the table {name!r}.", flush=True)
    place = re.compile(f"{marker}.*?<!-- end -->", re.DOTALL)
    for page in pages:
        page.write_text(
            place.sub(lambda _: f"{marker}\n\n{table}\n\n<!-- end -->", page.read_text())
        )
