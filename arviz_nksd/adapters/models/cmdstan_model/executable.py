"""What a compiled Stan program can be asked on its command line, for many points at a time."""

import json
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from arviz_nksd.adapters.traces.cmdstan_csv import first_parameter, read_csv
from arviz_nksd.core.draws.sample import Evaluation
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError

MOST_CHAINS = 100
"""The most chains in one process. Each keeps two files open, and macOS allows 256."""
SMALLEST_BATCH = 32
"""After a rejection, the points that follow are sent a few at a time, since more are likely."""
STAND_STILL = "num_warmup=0 num_samples=1 adapt engaged=0 algorithm=hmc engine=nuts max_depth=1"
"""The arguments of a chain that, with a tiny step size, writes its initial point and stops."""
MOST_QUOTED_LINES = 4
"""The most lines of the program's complaint that a message quotes."""


class LabelledColumns(NamedTuple):
    """The columns of a file that the program wrote, without those of the sampler."""

    labels: list[str]
    values: Floats


class ChainStart(NamedTuple):
    """The only row of a chain's ordinary output, and that of its diagnostic file."""

    output: LabelledColumns
    diagnostics: LabelledColumns


class Starts(NamedTuple):
    """Draws as Stan reads them. Those that it refused are NaN. If all are, there are no labels."""

    constrained: LabelledColumns
    """The parameters, with the transformed parameters and the generated quantities."""
    unconstrained: LabelledColumns
    gradient: Floats
    refusal: str
    """Stan's last complaint about a draw, if it had any."""


@dataclass(frozen=True)
class Executable:
    """A program with its data. It pickles, and may be run from any thread."""

    path: str
    data: bytes
    data_suffix: str
    seed: int
    reads_by_column: bool = True
    """Whether ``log_prob`` takes a matrix's elements, column by column, for its rows. CmdStan 2.37
    does, and gives wrong results with no error."""

    def log_prob(self, points: Floats) -> Evaluation:
        """Evaluate finite points, in Stan's order. One that is rejected has zero density."""
        log_density = np.full(len(points), -np.inf)
        gradient = np.zeros(points.shape)
        start = 0
        size = len(points)
        order: Literal["F", "C"] = "F" if self.reads_by_column else "C"
        with self._folder() as folder:
            while start < len(points):
                batch = points[start : start + size]
                packed = batch.ravel().reshape(batch.shape, order=order)
                (folder / "points.json").write_text(json.dumps({"params_r": packed.tolist()}))
                message = self._run(folder, ["log_prob", "unconstrained_params=points.json"])
                output = read_csv(folder / "output.csv")
                if not output.header:
                    raise NKSDError(f"The Stan program cannot be evaluated: {message}")
                rows = output.numbers()
                done = slice(start, start + len(rows))
                log_density[done] = rows[:, 0]
                gradient[done] = rows[:, 1:]
                # A rejection ends the process, which has written the rows before it.
                start += min(len(rows) + 1, len(batch))
                size = max(4 * len(rows), SMALLEST_BATCH)
        return Evaluation(log_density, gradient)

    def starts(self, draws: Sequence[Mapping[str, Floats]]) -> Starts:
        """Unconstrain draws, which ``log_prob`` would not do.

        A chain starts at each, takes no step to speak of, and writes its diagnostic file.
        """
        accepted: dict[int, ChainStart] = {}
        numbers = range(len(draws))
        pending = [numbers[at : at + MOST_CHAINS] for at in numbers[::MOST_CHAINS]]
        refusal = ""
        while pending:
            batch = pending.pop()
            tables, message = self._start_chains([draws[number] for number in batch])
            accepted |= dict(zip(batch, tables, strict=False))
            refusal = message or refusal
            if not tables and len(batch) > 1:  # One bad start ends the process.
                pending += [batch[: len(batch) // 2], batch[len(batch) // 2 :]]
        output = _stack({n: start.output for n, start in accepted.items()}, len(draws))
        diagnostics = _stack({n: start.diagnostics for n, start in accepted.items()}, len(draws))
        points, _, minus_gradient = np.hsplit(diagnostics.values, 3)
        unconstrained = LabelledColumns(diagnostics.labels[: points.shape[1]], points)
        return Starts(output, unconstrained, -minus_gradient, refusal)

    def _start_chains(self, draws: Sequence[Mapping[str, Floats]]) -> tuple[list[ChainStart], str]:
        """Give each chain's output and diagnostics; or nothing, and Stan's complaint."""
        suffixes = [f"_{number + 1}" for number in range(len(draws))] if len(draws) > 1 else [""]
        with self._folder() as folder:
            for suffix, draw in zip(suffixes, draws, strict=True):
                values = {name: np.asarray(value).tolist() for name, value in draw.items()}
                (folder / f"init{suffix}.json").write_text(json.dumps(values))
            method = ["sample", f"num_chains={len(draws)}", *STAND_STILL.split()]
            method += ["stepsize=1e-300", "init=init.json"]
            if message := self._run(folder, method, "diagnostic_file=diagnostic.csv", "refresh=0"):
                return [], message
            starts = []
            for suffix in suffixes:
                output = _only_row(folder / f"output{suffix}.csv")
                diagnostics = _only_row(folder / f"diagnostic{suffix}.csv")
                starts.append(ChainStart(output, diagnostics))
            return starts, ""

    @contextmanager
    def _folder(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory() as name:
            (Path(name) / f"data{self.data_suffix}").write_bytes(self.data)
            yield Path(name)

    def _run(self, folder: Path, method: list[str], *output: str) -> str:
        """Run the program. Give its complaint if it fails, and else nothing."""
        command = [self.path, *method, "data", f"file=data{self.data_suffix}"]
        command += ["random", f"seed={self.seed}"]
        command += ["output", "file=output.csv", "sig_figs=17", *output]
        (folder / "output.csv").write_text("")
        try:
            done = subprocess.run(
                command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, check=False
            )
        except OSError as error:
            raise NKSDError(f"{self.path} cannot be run: {error.strerror}.") from error
        if done.returncode == 0:
            return ""
        lines = done.stderr.decode(errors="replace").strip().splitlines()
        quoted = list(dict.fromkeys(lines))[:MOST_QUOTED_LINES]
        complaint = " ".join(" ".join(quoted).split())
        return complaint or f"it ended with code {done.returncode}"


def _only_row(path: Path) -> LabelledColumns:
    """Read the file of a chain that made one draw."""
    file = read_csv(path)
    first = first_parameter(file.header)
    [row] = file.numbers(first)
    return LabelledColumns(file.header[first:], row)


def _stack(rows: Mapping[int, LabelledColumns], count: int) -> LabelledColumns:
    """Put numbered rows into a table of `count` rows, with NaN in the others."""
    labels = next(iter(rows.values())).labels if rows else []
    values = np.full((count, len(labels)), np.nan)
    for number, row in rows.items():
        values[number] = row.values
    return LabelledColumns(labels, values)
