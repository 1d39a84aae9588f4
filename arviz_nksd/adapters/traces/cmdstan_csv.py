"""Reading one of CmdStan's CSV files: its ordinary output, or its diagnostic file."""

import fileinput
import re
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from arviz_nksd.adapters.traces.single_point import no_sample
from arviz_nksd.runtime.arrays import Floats, divide_up
from arviz_nksd.runtime.errors import NKSDError

HOW_TO_WRITE = (
    "Sample with `output diagnostic_file=FILE`, or in CmdStanPy with save_latent_dynamics=True "
    "(from version 2, save_diagnostics=True), and pass only the files that this writes."
)
COMMENT = re.compile(r"#(\s|,|$)")
"""How CmdStan starts a comment. Any other line counts as a row, so none is skipped unseen."""
SETTING = re.compile(r"#\s*(\w+)\s*=\s*([^\s,;\"]*)")
FILE = re.compile(r"#\s*file\s*=\s*(.*?)( \(Default\))?$")
ELAPSED = re.compile(r"(\d+\.?\d*(e[-+]\d+)?) seconds \(Total\)")
MOST_INDEX_COLUMNS = 2
"""The most columns that pandas or R put in front when a file is saved again."""
DIGIT_LINES = 20
"""The lines in which significant digits are counted. In fewer, all values could end in zero."""


class Line(NamedTuple):
    """A line of a file, with its number from 1."""

    number: int
    text: str


@dataclass(frozen=True)
class CsvFile:
    """The lines of a file that CmdStan wrote, by kind."""

    path: Path
    comments: list[str]
    header: list[str]
    """The names of all columns. It is empty if the file ends before them."""
    rows: list[Line]
    unfinished: Line | None
    """A last line that has no line end, as when the sampler was stopped. It is not in `rows`."""

    def numbers(self, first_column: int = 0) -> Floats:
        """Parse the rows from `first_column` on, or name the line that cannot be parsed."""
        width = len(self.header)
        for number, text in self.rows:
            count = text.count(",") + 1
            if count != width:
                raise NKSDError(
                    f"{self.path}, line {number}, has {count} values for {width} columns. It was "
                    "cut off or changed."
                )
        if not self.rows:
            return np.empty((0, width - first_column))
        unread = iter(self.rows)
        try:
            return np.loadtxt(
                (row.text for row in unread),
                delimiter=",",
                quotechar='"',
                comments=None,
                usecols=range(first_column, width),
                ndmin=2,
            )
        except ValueError as error:
            number, text = self.rows[-1 - len(list(unread))]  # NumPy stops at the faulty row.
            if _fields(text) == self.header:
                raise NKSDError(
                    f"{self.path} has a second header in line {number}. Pass a file for each chain."
                ) from error
            cause = str(error).partition(" at row")[0]
            raise NKSDError(f"{self.path}, line {number}, is not all numbers: {cause}.") from error


def read_csv(path: Path) -> CsvFile:
    """Read a file, which is gzipped if its name ends in ``.gz``, and sort its lines by kind."""
    try:
        # Only the paths in the comments can hold more than ASCII, in whatever code page.
        with fileinput.hook_compressed(path, "r", encoding="utf-8-sig", errors="replace") as file:
            lines = list(file)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise NKSDError(f"{path} cannot be read: {cause}.") from error
    comments: list[str] = []
    table: list[Line] = []
    for number, line in enumerate(lines, start=1):
        if COMMENT.match(line.lstrip()):
            comments.append(line.strip())
        elif not line.isspace():
            table.append(Line(number, line))
    header = _fields(table[0].text) if table else []
    unfinished = None
    if table and not table[-1].text.endswith("\n"):
        unfinished = table.pop()
    return CsvFile(path, comments, header, table[1:], unfinished)


def _fields(line: str) -> list[str]:
    return [field.strip().strip('"') for field in line.split(",")]


@dataclass(frozen=True)
class Chain:
    """The rows of a file, with the warm-up first."""

    path: Path
    settings: Mapping[str, str]
    """What the comments say. "output" names the run's ordinary output, and "seconds" its time."""
    stats: dict[str, Floats]
    labels: list[str]
    """The names of the columns that are not the sampler's statistics, such as ``delta.1``."""
    values: Floats
    warmup: int
    digits: int
    """The most significant digits that a value has; zero if they were not counted."""

    @property
    def length(self) -> int:
        """The number of draws after the warm-up."""
        return max(len(self.values) - self.warmup, 0)

    @property
    def planned(self) -> int | None:
        """The number of draws that the sampler was asked for, if the comments say."""
        return _saved(self.settings, "num_samples")

    @property
    def dim(self) -> int:
        """The number of unconstrained coordinates, if this is a diagnostic file; else zero."""
        return _dim(self.labels)


def _dim(labels: list[str]) -> int:
    """Count the coordinates if the labels are positions, momenta and gradients; else give zero.

    The three are told apart by position, since a parameter may itself be called ``g_x``.
    """
    names = labels[: len(labels) // 3]
    expected = [prefix + name for prefix in ("", "p_", "g_") for name in names]
    return len(names) if labels == expected else 0


def read_diagnostics(path: Path) -> Chain:
    """Read a diagnostic file, or say what else it is."""
    chain = read_chain(path)
    if chain.dim or not chain.labels:
        return chain
    raise NKSDError(
        f"{path} has no gradients, so it is CmdStan's ordinary output and not its diagnostic "
        f"file. {HOW_TO_WRITE}"
    )


def read_chain(path: Path) -> Chain:
    """Read a file of the sampler's, or say what is wrong with it. It may have no rows."""
    file = read_csv(path)
    settings = _settings(file.comments)
    if not file.header:
        return as_chain(path, settings, [], file.numbers())
    index_columns = 0
    if "lp__" in file.header[: MOST_INDEX_COLUMNS + 1]:
        index_columns = file.header.index("lp__")
    header = file.header[index_columns:]
    require_gradient_sampler(path, settings)
    _require_header(file, header)
    table = file.numbers(index_columns)
    # If the comments give the planned draws, an unfinished line counts as one that was not made.
    if file.unfinished and "num_samples" not in settings:
        raise NKSDError(
            f"{path} is cut off in line {file.unfinished.number}, which has no line end. Its last "
            "number may have lost digits, so delete that line."
        )
    digits = _most_digits(file.rows[:DIGIT_LINES], index_columns + first_parameter(header))
    return as_chain(path, settings, header, table, digits)


def _settings(comments: Iterable[str]) -> dict[str, str]:
    """Collect the run's arguments and its time. See `Chain.settings`."""
    settings: dict[str, str] = {}
    for comment in comments:
        if file := FILE.match(comment):  # The data file comes first, and is overwritten here.
            settings["output"] = file[1]
        elif elapsed := ELAPSED.search(comment):
            settings["seconds"] = elapsed[1]
        elif setting := SETTING.search(comment):
            settings.setdefault(setting[1], setting[2])
    return settings


def as_chain(
    path: Path, settings: Mapping[str, str], header: list[str], table: Floats, digits: int = 0
) -> Chain:
    """Part the sampler's statistics from the other columns of a file's `table`."""
    first = first_parameter(header)
    stats = {name: table[:, column] for column, name in enumerate(header[:first])}
    warmup = _warmup_rows(path, settings, stats)
    return Chain(path, settings, stats, header[first:], table[:, first:], warmup, digits)


def first_parameter(header: list[str]) -> int:
    """Find the first column after the sampler's statistics, whose names end in ``__``."""
    return next((i for i, name in enumerate(header) if not name.endswith("__")), len(header))


def require_gradient_sampler(path: Path, settings: Mapping[str, str]) -> None:
    """Refuse the output of any of CmdStan's methods but Hamiltonian sampling."""
    method = settings.get("method", "sample")
    if method == "sample" and settings.get("algorithm") != "fixed_param":
        return
    if method == "optimize":
        raise no_sample(f"{path} is from CmdStan's optimize, and")
    source = "fixed_param sampler" if method == "sample" else method
    raise NKSDError(
        f"{path} is from CmdStan's {source}, which saves no gradients. Pass those draws as a dict, "
        "with a StanModel."
    )


def _require_header(file: CsvFile, header: list[str]) -> None:
    """Refuse a `header`, given without any index columns, that is not the sampler's."""
    path = file.path
    is_cut_off = file.unfinished and _fields(file.unfinished.text) == file.header
    if is_cut_off and not file.rows and header[0].startswith("lp__"):
        raise NKSDError(f"{path} is cut off in its header, and holds no draws.")
    if re.match(r"lp__[;\t |]", header[0]):
        raise NKSDError(
            f"{path} has {header[0][4]!r} between its columns, where CmdStan writes commas. Pass "
            "the file as CmdStan wrote it."
        )
    if "\N{REPLACEMENT CHARACTER}" in header[0] or "\0" in header[0]:
        raise NKSDError(
            f"{path} is not UTF-8 text. Pass the file as CmdStan wrote it, or gzipped under a name "
            "that ends in .gz."
        )
    if header[0] != "lp__":
        raise NKSDError(
            f"{path} is not a CSV file from CmdStan, or was changed: its columns start with "
            f"{header[0][:30]!r}, not 'lp__'."
        )
    labels = [label for label in header if not label.endswith("__")]
    has_gradients = labels and {f"p_{labels[0]}", f"g_{labels[0]}"} <= set(labels)
    if has_gradients and not _dim(labels):
        raise NKSDError(
            f"Columns of {path} were added, dropped or moved. Pass the file as CmdStan wrote it."
        )


def _most_digits(rows: Iterable[Line], first_column: int) -> int:
    """Give the most significant digits that any value has, from `first_column` on."""
    most = 0
    for row in rows:
        for field in _fields(row.text)[first_column:]:
            mantissa = field.lower().partition("e")[0]
            most = max(most, len(re.sub(r"\D", "", mantissa).lstrip("0")))
    return most


def _saved(settings: Mapping[str, str], iterations: str) -> int | None:
    """Give the rows that the iterations of one phase leave after thinning."""
    try:
        return divide_up(int(settings[iterations]), int(settings.get("thin", 1)))
    except (KeyError, ValueError, ZeroDivisionError):
        return None


def _warmup_rows(path: Path, settings: Mapping[str, str], stats: Mapping[str, Floats]) -> int:
    """Count the warm-up draws. A diagnostic file does not mark their end."""
    if "save_warmup" not in settings:
        if len(np.unique(stats.get("stepsize__", 0))) > 1:
            raise NKSDError(
                f"{path} seems to hold warm-up draws, since the step size changes, but lacks the "
                "comment lines that say how many. Pass the file as CmdStan wrote it."
            )
        return 0
    if settings["save_warmup"].lower() in ("0", "false"):
        return 0
    if (rows := _saved(settings, "num_warmup")) is None:
        raise NKSDError(
            f"{path} holds warm-up draws, but its comments lack a valid num_warmup or thin."
        )
    return rows
