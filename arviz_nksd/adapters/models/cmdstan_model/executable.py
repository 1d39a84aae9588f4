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

from arviz_nksd.core.draws.sample import Evaluation
from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError

MOST_CHAINS = 100
"""The most chains in one process. Each keeps two files open, and macOS allows 256."""
SMALLEST_BATCH = 32
"""After a rejection, the points that follow are sent a few at a time, since more are likely."""
STAND_STILL = "num_warmup=0 num_samples=1 adapt engaged=0 algorithm=hmc engine=nuts max_depth=1"


class Table(NamedTuple):
    """The columns of a file that the program wrote, without those of the sampler."""

    labels: list[str]
    values: Floats


class Starts(NamedTuple):
    """Draws as Stan reads them. Those that it refused are NaN. If all are, there are no labels."""

    constrained: Table
    """The parameters, with the transformed parameters and the generated quantities."""
    unconstrained: Table
    gradient: Floats
    refusal: str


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
        found = Evaluation(np.full(len(points), -np.inf), np.zeros(points.shape))
        start, size = 0, len(points)
        order: Literal["F", "C"] = "F" if self.reads_by_column else "C"
        with self._folder() as folder:
            while start < len(points):
                batch = points[start : start + size]
                packed = batch.ravel().reshape(batch.shape, order=order)
                (folder / "points.json").write_text(json.dumps({"params_r": packed.tolist()}))
                message = self._run(folder, ["log_prob", "unconstrained_params=points.json"])
                labels, rows = _read(folder / "output.csv")
                if not labels:
                    raise NKSDError(f"The Stan program cannot be evaluated: {message}")
                done = slice(start, start + len(rows))
                found.log_density[done], found.gradient[done] = rows[:, 0], rows[:, 1:]
                # A rejection ends the process, which has written the rows before it.
                start += min(len(rows) + 1, len(batch))
                size = max(4 * len(rows), SMALLEST_BATCH)
        return found

    def starts(self, draws: Sequence[Mapping[str, Floats]]) -> Starts:
        """Unconstrain draws, which ``log_prob`` would not do.

        A chain starts at each, takes no step to speak of, and writes its diagnostic file.
        """
        found: dict[int, tuple[Table, Table]] = {}
        numbers = range(len(draws))
        pending = [numbers[at : at + MOST_CHAINS] for at in numbers[::MOST_CHAINS]]
        refusal = ""
        while pending:
            batch = pending.pop()
            tables, message = self._start_chains([draws[number] for number in batch])
            found |= dict(zip(batch, tables, strict=False))
            refusal = message or refusal
            if not tables and len(batch) > 1:  # One bad start ends the process.
                pending += [batch[: len(batch) // 2], batch[len(batch) // 2 :]]
        labels = [table.labels for table in next(iter(found.values()))] if found else [[], []]
        constrained, diagnostic = (np.full((len(draws), len(names)), np.nan) for names in labels)
        for number, (output, diagnostics) in found.items():
            constrained[number], diagnostic[number] = output.values, diagnostics.values
        points, _, minus_gradient = np.hsplit(diagnostic, 3)
        unconstrained = Table(labels[1][: points.shape[1]], points)
        return Starts(Table(labels[0], constrained), unconstrained, -minus_gradient, refusal)

    def _start_chains(
        self, draws: Sequence[Mapping[str, Floats]]
    ) -> tuple[list[tuple[Table, Table]], str]:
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
            files = [(f"output{suffix}.csv", f"diagnostic{suffix}.csv") for suffix in suffixes]
            return [(_parameters(folder / a), _parameters(folder / b)) for a, b in files], ""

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
        lines = dict.fromkeys(done.stderr.decode(errors="replace").strip().splitlines())
        said = " ".join(" ".join(list(lines)[:4]).split())
        return (said or f"it ended with code {done.returncode}") if done.returncode else ""


def _read(path: Path) -> Table:
    lines = [line for line in path.read_text(errors="replace").splitlines() if line[:1] not in "#"]
    labels = lines[0].split(",") if lines else []
    rows = np.loadtxt(lines[1:], delimiter=",") if lines[1:] else np.empty(0)
    return Table(labels, rows.reshape(len(lines[1:]), len(labels)))


def _parameters(path: Path) -> Table:
    labels, [row] = _read(path)
    first = sum(label.endswith("__") for label in labels)
    return Table(labels[first:], row[first:])
