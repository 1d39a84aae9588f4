"""Reading one of CmdStan's CSV files: its ordinary output, or its diagnostic file."""

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError

HOW_TO_WRITE = (
    "Sample with `output diagnostic_file=FILE`, or in CmdStanPy with save_latent_dynamics=True "
    "(from version 2, save_diagnostics=True), and pass only the files that this writes."
)
COMMENT = re.compile(r'"?#(?![A-Z/0]+[!?]?,)')
"""This matches a comment, but not a row that starts with a spreadsheet's error, like ``#N/A``."""
SETTING = re.compile(r"#\s*(\w+)\s*=\s*([^\s,;\"]*)")
FILE = re.compile(r"#\s*file\s*=\s*(.*?)( \(Default\))?$")
ELAPSED = re.compile(r"(\d+\.?\d*(e[-+]\d+)?) seconds \(Total\)")
GZIP_SIGNATURE = b"\x1f\x8b"
MOST_INDEX_COLUMNS = 2
"""The most columns that pandas or R put in front when a file is saved again."""
DIGIT_LINES = 20
"""The lines in which significant digits are counted. In fewer, all values could end in zero."""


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
    """Tell the columns apart by position, since a parameter may itself be called ``g_x``."""
    names = labels[: len(labels) // 3]
    return len(names) * (labels == [prefix + name for prefix in ("", "p_", "g_") for name in names])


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
    settings: dict[str, str] = {}
    header: list[str] = []
    rows: list[Floats] = []
    digits = first = skipped = 0
    for number, line in _lines(path):
        text, complete = line.strip(), line.endswith("\n")
        if COMMENT.match(text):
            if file := FILE.match(text):  # The data file comes first.
                settings["output"] = file[1]
            elif elapsed := ELAPSED.search(text):
                settings["seconds"] = elapsed[1]
            elif setting := SETTING.search(text):
                settings.setdefault(setting[1], setting[2])
            continue
        if not text.strip(",; \t"):
            continue
        fields = text.replace('"', "").rstrip(",").split(",")
        if not header:
            header = [field.strip() for field in fields]
            skipped = header.index("lp__") if "lp__" in header[: MOST_INDEX_COLUMNS + 1] else 0
            header = header[skipped:]
            require_gradient_sampler(path, settings)
            _require_header(path, header, complete)
            first = _first_parameter(header)
        elif complete:
            rows.append(_row(path, number, fields[skipped:], header))
            if len(rows) <= DIGIT_LINES:
                digits = max([digits, *map(_significant_digits, fields[skipped + first :])])
        elif "num_samples" not in settings:  # Otherwise it counts as a draw that was not made.
            raise NKSDError(
                f"{path} is cut off in line {number}, which has no line end. Its last number may "
                "have lost digits, so delete that line."
            )
    return as_chain(path, settings, header, np.reshape(rows, (len(rows), len(header))), digits)


def as_chain(
    path: Path, settings: Mapping[str, str], header: list[str], table: Floats, digits: int = 0
) -> Chain:
    """Part the sampler's statistics from the other columns of a file's `table`."""
    first = _first_parameter(header)
    stats = {name: table[:, column] for column, name in enumerate(header[:first])}
    warmup = _warmup_rows(path, settings, stats)
    return Chain(path, settings, stats, header[first:], table[:, first:], warmup, digits)


def _first_parameter(header: list[str]) -> int:
    return next((i for i, name in enumerate(header) if not name.endswith("__")), len(header))


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """Give numbered lines. Only comments hold more than ASCII, so a code page does not matter."""
    try:
        with path.open("rb") as file:
            opener = gzip.open if file.read(2) == GZIP_SIGNATURE else open
        with opener(path, "rb") as unpacked:
            wide = unpacked.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        with opener(
            path, "rt", encoding="utf-16" if wide else "utf-8-sig", errors="replace"
        ) as text:
            yield from enumerate(text, 1)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise NKSDError(f"{path} cannot be read: {cause}.") from error


def require_gradient_sampler(path: Path, settings: Mapping[str, str]) -> None:
    """Refuse the output of any of CmdStan's methods but Hamiltonian sampling."""
    method = settings.get("method", "sample")
    if method != "sample" or settings.get("algorithm") == "fixed_param":
        raise NKSDError(
            f"{path} is from CmdStan's {'fixed_param sampler' if method == 'sample' else method}, "
            "which saves no gradients. Pass those draws as a dict, with a StanModel."
        )


def _require_header(path: Path, header: list[str], complete: bool) -> None:
    if not complete and header[0].startswith("lp__"):
        raise NKSDError(f"{path} is cut off in its header, and holds no draws.")
    if re.match(r"lp__[;\t |]", header[0]):
        raise NKSDError(
            f"{path} has {header[0][4]!r} between its columns, where CmdStan writes commas. Pass "
            "the file as CmdStan wrote it."
        )
    if header[0] != "lp__":
        raise NKSDError(
            f"{path} is not a CSV file from CmdStan: its columns start with {header[0][:30]!r}, "
            "not 'lp__'."
        )
    labels = [label for label in header if not label.endswith("__")]
    if labels and {f"p_{labels[0]}", f"g_{labels[0]}"} <= set(labels) and not _dim(labels):
        raise NKSDError(
            f"Columns of {path} were added, dropped or moved. Pass the file as CmdStan wrote it."
        )


def _row(path: Path, number: int, fields: list[str], header: list[str]) -> Floats:
    if len(fields) != len(header):
        raise NKSDError(
            f"{path}, line {number}, has {len(fields)} values for {len(header)} columns. It was "
            "cut off or changed."
        )
    if fields[0] == header[0]:
        raise NKSDError(f"{path} has a second header in line {number}. Pass a file for each chain.")
    try:
        return np.array(fields, dtype=float)
    except ValueError as error:
        raise NKSDError(f"{path}, line {number}, is not all numbers: {error}.") from error


def _significant_digits(field: str) -> int:
    return len(re.sub(r"\D", "", field.lower().partition("e")[0]).lstrip("0"))


def _saved(settings: Mapping[str, str], iterations: str) -> int | None:
    """Give the rows that the iterations of one phase leave after thinning."""
    try:
        return -(-int(settings[iterations]) // int(settings.get("thin", 1)))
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
