"""Reading one of CmdStan's diagnostic files."""

import codecs
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from arviz_nksd.runtime.arrays import Floats
from arviz_nksd.runtime.errors import NKSDError

HOW_TO_WRITE = (
    "Sample with `output diagnostic_file=FILE`, or in CmdStanPy with save_latent_dynamics=True "
    "(from version 2, save_diagnostics=True), and pass only the files that this writes."
)
COMMENT = re.compile(r'"?#(?![A-Z/0]+[!?]?,)')
"""But not a row that starts with a spreadsheet's error, such as ``#N/A``."""
SETTING = re.compile(r"#\s*(\w+)\s*=\s*([^\s,;\"]*)")
DIGIT_LINES = 20
"""In which significant digits are counted. With fewer, all values could happen to end in zero."""


class Chain(NamedTuple):
    """The rows of a file, with the warm-up first."""

    path: Path
    names: list[str]
    """Of the unconstrained coordinates, such as ``delta.1``."""
    draws: Floats
    scores: Floats
    stats: dict[str, Floats]
    warmup: int
    digits: int
    """The most significant digits that a value has."""
    max_depth: int | None


def read_chain(path: Path) -> Chain:
    """Read a file, or say what is wrong with it."""
    settings: dict[str, str] = {}
    header: list[str] = []
    rows: list[Floats] = []
    digits = first = 0
    for number, line in _lines(path):
        text = line.strip()
        if COMMENT.match(text):
            if setting := SETTING.search(text):
                settings.setdefault(setting[1], setting[2])
            continue
        if not text.strip(",; \t"):
            continue
        fields = text.replace('"', "").rstrip(",").split(",")
        if not header:
            header = [field.strip() for field in fields]
            first = _first_parameter(path, header, settings, line.endswith("\n"))
            continue
        rows.append(_row(path, number, fields, header, line.endswith("\n")))
        if len(rows) <= DIGIT_LINES:
            digits = max(digits, *map(_significant_digits, fields[first:]))
    if not rows:
        raise NKSDError(f"{path} holds no draws. The sampler may have stopped, or not yet started.")
    table, dim = np.array(rows), (len(header) - first) // 3
    stats = {name: table[:, column] for column, name in enumerate(header[:first])}
    warmup = _warmup_rows(path, settings, stats)
    if warmup >= len(table):
        raise NKSDError(f"{path} holds only warm-up draws. The sampler may have been stopped.")
    draws, scores = table[:, first : first + dim], -table[:, -dim:]
    max_depth = int(text) if (text := settings.get("max_depth", "")).isdecimal() else None
    return Chain(path, header[first : first + dim], draws, scores, stats, warmup, digits, max_depth)


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """Give numbered lines. Only comments hold more than ASCII, so a code page does not matter."""
    try:
        with path.open("rb") as file:
            wide = file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        with path.open(encoding="utf-16" if wide else "utf-8-sig", errors="replace") as text:
            yield from enumerate(text, 1)
    except OSError as error:
        raise NKSDError(f"{path} cannot be read: {error.strerror}.") from error


def _first_parameter(
    path: Path, header: list[str], settings: Mapping[str, str], complete: bool
) -> int:
    """Check the header, and count the sampler's columns.

    The others are told apart by position, since a parameter may itself be called ``g_x``.
    """
    method = settings.get("method", "sample")
    if method != "sample" or settings.get("algorithm") == "fixed_param":
        raise NKSDError(
            f"{path} is from CmdStan's {'fixed_param sampler' if method == 'sample' else method}, "
            "which saves no gradients. Test those draws with a PyStan model or a Density."
        )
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
    first = next((i for i, name in enumerate(header) if not name.endswith("__")), len(header))
    names = header[first : first + (len(header) - first) // 3]
    if names and header[first:] == [p + name for p in ("", "p_", "g_") for name in names]:
        return first
    if names and {f"p_{names[0]}", f"g_{names[0]}"} <= set(header):
        raise NKSDError(
            f"Columns of {path} were added, dropped or moved. Pass the file as CmdStan wrote it."
        )
    raise NKSDError(
        f"{path} has no gradients, so it is CmdStan's ordinary output and not its diagnostic "
        f"file. {HOW_TO_WRITE}"
    )


def _row(path: Path, number: int, fields: list[str], header: list[str], complete: bool) -> Floats:
    if not complete:  # Even with all its fields, the last number may have lost digits.
        raise NKSDError(
            f"{path} is cut off in line {number}, which has no line end. If the sampler is still "
            "running, wait for it. Otherwise delete that line."
        )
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


def _warmup_rows(path: Path, settings: Mapping[str, str], stats: Mapping[str, Floats]) -> int:
    """Count the warm-up draws. Unlike the ordinary output, this file does not mark their end."""
    if "save_warmup" not in settings:
        if np.ptp(stats.get("stepsize__", 0)) > 0:
            raise NKSDError(
                f"{path} seems to hold warm-up draws, since the step size changes, but lacks the "
                "comment lines that say how many. Pass the file as CmdStan wrote it."
            )
        return 0
    if settings["save_warmup"].lower() in ("0", "false"):
        return 0
    try:
        return -(-int(settings["num_warmup"]) // int(settings.get("thin", 1)))
    except (KeyError, ValueError, ZeroDivisionError) as error:
        raise NKSDError(
            f"{path} holds warm-up draws, but its comments lack a valid num_warmup or thin."
        ) from error
