"""How often the next step helps, on models that were written elsewhere.

A pass needs CmdStan in the variable CMDSTAN, and each library in the environment that runs it.
Without --pass, the command only prints the tables of the passes that the cache holds.
"""

import argparse
import logging
import warnings
from pathlib import Path

from benchmarks.calibration.outside.library_fits import LibraryCase
from benchmarks.calibration.outside.passes import run_libraries, run_stan
from benchmarks.calibration.outside.stan_fits import StanCase
from benchmarks.calibration.outside.tables import SOURCES, publish_tables
from benchmarks.models.outside_libraries import MODELS
from benchmarks.models.outside_stan import POSTERIORS


def arguments() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb", type=Path, help="the folder with posterior_database")
    parser.add_argument("cache", type=Path, help="a folder that keeps programs, fits and results")
    parser.add_argument("--pass", dest="name", help='the pass to run, such as "first" or "last"')
    parser.add_argument(
        "--only", nargs="+", default=SOURCES, help=f"models, or any of {', '.join(SOURCES)}"
    )
    parser.add_argument(
        "--by-attribute",
        action="store_true",
        help="give check the PyMC model that pymc-marketing or CausalPy holds",
    )
    parser.add_argument("--write", action="store_true", help="put the tables in docs/")
    return parser.parse_args()


def main() -> None:
    """Run what is missing of a pass, or print the tables."""
    options = arguments()
    cache = options.cache.resolve()
    posteriors = [posterior for of_a_kind in POSTERIORS.values() for posterior in of_a_kind]
    programs = [StanCase(posterior, options.posteriordb, cache) for posterior in posteriors]
    built = [LibraryCase(name, cache, options.by_attribute) for name in MODELS]
    if options.name:
        logging.disable(logging.ERROR)
        warnings.simplefilter("ignore")
        folder = cache / "passes" / options.name
        chosen = set(options.only)
        run_stan([case for case in programs if {case.name, case.source} & chosen], cache, folder)
        run_libraries([case for case in built if {case.name, case.source} & chosen], folder)
    if options.write or not options.name:
        publish_tables([case.name for case in (*programs, *built)], cache, options.write)


if __name__ == "__main__":
    main()
