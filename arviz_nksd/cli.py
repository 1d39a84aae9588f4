"""The ``arviz-nksd`` command."""

import argparse
import json
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from inspect import signature
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import arviz_nksd as az_nksd
from arviz_nksd.adapters.traces.files import load_model, open_files
from arviz_nksd.plots.canvas import save
from arviz_nksd.reporting.report import json_ready

EXIT_CODES = {"pass": 0, "fail": 1, "inconclusive": 3}
BAD_INPUT = 2
INTERRUPTED = 130
PLOTS: dict[str, Callable[..., Any]] = {
    "trajectory": az_nksd.plot_trajectory,
    "test": az_nksd.plot_test,
    "parameters": az_nksd.plot_parameters,
    "regions": az_nksd.plot_regions,
    "diagnosis": az_nksd.plot_diagnosis,
}


class _Outcome(NamedTuple):
    """What a command gives back."""

    exit_code: int
    printed: object
    for_json: object


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise az_nksd.NKSDError(f"{message} (see {self.prog} --help)")


def _or_off(convert: Callable[[str], float]) -> Callable[[str], float | None]:
    def threshold(text: str) -> float | None:
        return None if text == "off" else convert(text)

    return threshold


def _weights(text: str) -> str | bool:
    return False if text == "off" else text


def _parser() -> argparse.ArgumentParser:
    """Build the parser. Options not given are not passed on, so the defaults are the API's."""
    parser = _Parser(
        prog="arviz-nksd",
        description="Test whether the draws in a trace agree with the model.",
        epilog="Exit codes: 0 pass, 1 fail, 2 bad input or usage, 3 inconclusive.",
    )
    parser.add_argument("--version", action="version", version=az_nksd.__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, description: str) -> Callable[..., Any]:
        add = commands.add_parser(
            name,
            help=description,
            description=description,
            epilog=parser.epilog,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        ).add_argument
        add(
            "trace",
            type=Path,
            nargs="+",
            metavar="TRACE",
            help="a netCDF file, a Zarr folder, or CmdStan's CSV files",
        )
        add(
            "--model",
            metavar="FILE.py:NAME",
            help="runs the file for a model, or a function that returns one; else stored scores",
        )
        add("--json", action="store_true", help="print JSON")
        add("--var-names", nargs="+", metavar="NAME", help="variables to test, or to estimate")
        add("--filter-vars", choices=("like", "regex"), help="how to read --var-names")
        add("--group", help="the group that holds the draws (posterior)")
        add("--sample-dims", nargs="+", metavar="DIM", help="chain and draw dimensions")
        add("--log-weights", type=_weights, metavar="NAME", help="the variable with them, or off")
        add("--random-seed", type=int, metavar="N", help="seed (0)")
        add(
            "--no-check-model",
            dest="check_model",
            action="store_false",
            help="accept a model that is not the trace's",
        )
        add("--dask", action="store_true", help="read the trace chunk by chunk")
        return add

    def add_gates(add: Callable[..., Any]) -> None:
        add("--max-divergences", type=_or_off(int), metavar="N", help="most allowed (0), or off")
        add("--search", type=int, metavar="N", help="starts in the hunt for missed modes (48)")

    def add_limits(add: Callable[..., Any]) -> None:
        add("--alpha", type=_or_off(float), help="level of the Stein test (0.01), or off")
        add("--max-rhat", type=_or_off(float), metavar="X", help="largest R-hat (1.01), or off")
        add("--min-ess", type=_or_off(float), metavar="X", help="smallest ESS (400), or off")
        add_gates(add)
        add("--superchains", type=int, metavar="N", help="groups of chains that share a start")
        add("--tolerance", type=float, nargs="+", metavar="X", help="acceptable mean and sd errors")

    add = command("summary", "Print a verdict for each chain and for the pooled draws.")
    add("--alpha", type=float, help="level of the test (0.01)")
    add_limits(command("check", "Accept or reject by the Stein test, R-hat, ESS and divergences."))
    add = command("estimate", "Print means and sds, sharpened by the scores if the draws pass.")
    add_gates(add)
    command("advise", "List the changes that would help NUTS. The exit code is 0 with or without.")
    add = command("plot", "Save a plot. The exit code is 0 if it was saved.")
    add("--kind", choices=PLOTS, help="which plot (trajectory)")
    add("-o", "--output", type=Path, metavar="FILE", help="where to save it (TRACE-KIND.png, here)")
    add_limits(add)
    add("--reverse", action="store_true", help="trajectory of the draws from t on")
    add("--warmup", action="store_true", help="trajectory with the warm-up draws")
    return parser


def _call(command: str, trace: Any, model: Any, options: dict[str, Any]) -> _Outcome:
    """Call the function behind a command."""
    if command == "plot":
        plot = PLOTS[options.pop("kind")]
        output = options.pop("output")
        save(lambda: plot(trace, model, **options), output)
        return _Outcome(0, f"Saved {output}", {"output": str(output)})
    if command == "check":
        report = az_nksd.check(trace, model, **options)
        return _Outcome(EXIT_CODES[report.verdict], report, report.to_dict())
    if command == "advise":
        table = az_nksd.advise(trace, model, **options)
        notes = {key: table.attrs[key] for key in ("diagnosis", "notes", "causes")}
        return _Outcome(0, table, {"advice": table.to_dict("records"), **notes})
    if command == "summary":
        table = az_nksd.summary(trace, model, **options)
        data = {"summary": table.to_dict("index"), **table.attrs}
        return _Outcome(EXIT_CODES[table.attrs["verdict"]], table, data)
    table = az_nksd.estimate(trace, model, **options)
    rows = dict(zip(table.index, table.to_dict("records"), strict=True))
    return _Outcome(EXIT_CODES[table.attrs["verdict"]], table, {**table.attrs, "estimate": rows})


def _plot_defaults(paths: list[Path], options: dict[str, Any]) -> None:
    """Fill in the kind of plot and its file, and refuse options that do not apply to that kind."""
    kind = options.setdefault("kind", "trajectory")
    for name in [name for name in options if name not in ("kind", "output", "model", "dask")]:
        kinds = [other for other, plot in PLOTS.items() if name in signature(plot).parameters]
        if kind not in kinds:
            flag = f"--{name.replace('_', '-')}"
            applies = ", ".join(kinds)
            raise az_nksd.NKSDError(f"{flag} does not apply to --kind {kind}, only to {applies}.")
    output = options.setdefault("output", Path(f"{paths[0].stem.replace('*', '')}-{kind}.png"))
    if any(output.resolve().is_relative_to(path.resolve()) for path in paths):
        raise az_nksd.NKSDError(f"Saving to {output} would overwrite the trace.")


def _run(argv: Sequence[str] | None) -> int:
    options = vars(_parser().parse_args(argv))
    command = options.pop("command")
    paths = options.pop("trace")
    as_json = options.pop("json", False)
    if len(options.get("tolerance", ())) == 1:
        options["tolerance"] = options["tolerance"][0]
    if command == "plot":
        _plot_defaults(paths, options)
    with (
        redirect_stdout(sys.stderr),  # What the model prints is not part of the result.
        open_files(paths, options.pop("dask", False)) as trace,
        load_model(options.pop("model", None)) as model,
    ):
        outcome = _call(command, trace, model, options)
    if as_json:
        print(json.dumps(json_ready(outcome.for_json), indent=2, allow_nan=False))
    else:
        print(outcome.printed)
    return outcome.exit_code


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit code."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Notices of ArviZ and Zarr would bury the one line.
            return _run(argv)
    except KeyboardInterrupt:
        return INTERRUPTED
    except Exception as error:  # Python's own exit code for an error, 1, would read as "fail".
        kind = "" if isinstance(error, az_nksd.NKSDError) else f"{type(error).__name__}: "
        print(f"arviz-nksd: error: {kind}{' '.join(str(error).split())}", file=sys.stderr)
        return BAD_INPUT
