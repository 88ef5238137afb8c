"""Frequency responses from tables, as analysers and spreadsheets save them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import InputError, brief
from pyhifoo.files.limits import read_bytes
from pyhifoo.files.readers import TABLE_SUFFIXES
from pyhifoo.files.tables import COMMENT, Row, delimiter_of, numbers_of, split_line
from pyhifoo.files.text import MINUS_SIGNS, decode, parse_number
from pyhifoo.parts.measured.data import FEWEST_POINTS, MOST_POINTS

_NUMBER = rf"[-+{MINUS_SIGNS}]?[.,]?\d"
_DATA = re.compile(rf'[\s,;|"]*{_NUMBER}[-+{MINUS_SIGNS}\d.eEdD]*["\s]*[,;|\s][\s,;|"]*{_NUMBER}')
_FREQUENCY = r"freq\w*|omega|ω|[kmg]?hz|rad ?(?:/|per)? ?(?:s|sec|min|h|hr)|rpm"
# What heads each kind of column. The first that matches counts.
_KINDS = {
    "skipped": r"coh\w*|notes?|comments?|remarks?|status"
    r"|^(?:index|idx|no|nr|n|#|points?|sweep|run|trial|unnamed.*|)$",
    "real": r"re|real",
    "imaginary": r"im|imag\w*",
    "phase": r"phase|phs|angle|ang|arg|deg\w*|°|φ|phi",
    "magnitude": r"mag\w*|gain|amp\w*|abs\w*|modulus|db\w?",
    "frequency": _FREQUENCY + r"|^[fw]$",
    "angle": r"rad|radians?",
}
_NOISE_WORDS = r"|part|of|in|lin\w*|ratio|(?:un)?wrapped"
_RATES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "m": 1e-3}
_TIME_UNITS = {"s": None, "sec": None, "min": "minutes", "h": "hours", "hr": "hours"}
_ADVICE = (
    'Put units in the header, as in "Frequency (Hz), Gain (dB), Phase (deg)", or give '
    'FrequencyData columns=["Hz", "dB", "deg"]'
)
_SWEEP = r"(?:run|sweep|trace|trial|test|meas\w*|#) ?\d+"


class Response(NamedTuple):
    """One measurement: frequencies in radians per time unit, and a transfer matrix at each."""

    frequencies: Array
    G: Array
    dt: float | bool = 0
    inputs: Sequence[str] | None = None
    outputs: Sequence[str] | None = None
    name: str | None = None
    time_unit: str | None = None


class _Column(NamedTuple):
    title: str
    kind: str
    label: str
    values: Array


def has_response_header(path: Path) -> bool:
    """Tell whether a file is a table whose heading speaks of frequency, and of a response."""
    if path.suffix.lower() not in TABLE_SUFFIXES or not path.is_file():
        return False
    head = decode(read_bytes(path))[:20_000].lower().replace("_", " ")
    table = sum(bool(_DATA.match(line)) for line in head.split("\n")) >= FEWEST_POINTS / 2
    words = _search(_FREQUENCY, head) and _search(f"{_KINDS['phase']}|{_KINDS['imaginary']}", head)
    return bool(table and words and not re.search(r"(?m)^\s*\w+ *= *\[|^# type:", head))


def read_response_table(text: str, columns: Sequence[str] | None) -> list[Response]:
    """Read each sweep. Any `columns` take the place of the header."""
    if text.count("\n") > 2 * MOST_POINTS:
        raise InputError(f"the table is too long; the limit is {MOST_POINTS} frequencies")
    lines = dict(enumerate(text.split("\n"), 1))
    body = [(number, line) for number, line in lines.items() if _DATA.match(line)]
    if not body:
        raise InputError("found no rows of numbers; expected a frequency and a response on each")
    delimiter = delimiter_of(dict(body[-200:])) or ","
    responses: list[Response] = []
    titles = None if columns is None else list(columns)
    for heading, rows in _blocks(lines, delimiter):
        widths = max(len(row.cells) for row in rows), len(rows[0].cells)
        if columns is None:
            found = (_titles(heading, delimiter, width) for width in widths)
            titles = next(filter(None, found), titles)
        if not titles or len(titles) not in widths:
            raise InputError(f"no header names the {widths[1]} columns. {_ADVICE}")
        skipped = [_kind(title) == "skipped" for title in titles]
        for row in rows:
            row.cells.extend([""] * (len(titles) - len(row.cells)))
            for k in np.flatnonzero(skipped):
                row.cells[k] = "0"
        responses += _responses(list(map(_column, titles, numbers_of(rows, delimiter == ";").T)))
    if not responses:
        raise InputError("the rows are too short; expected a frequency, and two numbers for each")
    return [run for response in responses for run in _runs(response)]


def _blocks(lines: dict[int, str], delimiter: str) -> Iterator[tuple[list[str], list[Row]]]:
    """Yield each run of rows, with the text above it. A row with a damaged cell stays a row."""
    heading: list[str] = []
    rows: list[Row] = []
    doubtful: list[Row] = []
    for number, line in lines.items():
        if not line.strip(' \t,;|"'):
            continue
        cells = split_line(line.strip(" \t,;|"), delimiter, number)
        count = sum(parse_number(cell.replace(",", ".")) is not None for cell in cells)
        comment = bool(COMMENT.match(line)) or line.startswith("!")
        damaged = rows and (count >= 2 or count == len(cells))
        if not comment and (damaged or (count >= 2 and len(cells) >= 3 and _DATA.match(line))):
            rows += [*([] if rows else doubtful), Row(number, cells)]
        elif rows and not (comment and count >= 2):
            yield heading, rows
            heading, rows = [line], []
        elif not rows:
            heading.append(line)
        # Just above a table, a line with several numbers is its first row, and damaged.
        doubtful = [Row(number, cells)] * (count >= 2 and not comment)
    if rows:
        yield heading, rows


def _titles(heading: list[str], delimiter: str, width: int) -> list[str] | None:
    """Join the last lines that have a cell for each column, such as names over units."""
    found: list[list[str]] = []
    for line in reversed(heading[-3:]):
        line = line.lstrip(" #%!/")
        if delimiter == " " and "\t" not in line and "," not in line:
            cells = re.findall(r"[^\s(\[]+(?: *[(\[][^)\]]*[)\]])*|[(\[][^)\]]*[)\]]", line)
        else:
            mark = delimiter if delimiter != " " else "\t" if "\t" in line else ","
            cells = split_line(re.sub(r"\((\d+),(\d+)\)", r"(\1 \2)", line), mark, 0)
        while len(cells) > width and not cells[0]:
            del cells[0]
        if len(cells) == width:
            found.insert(0, cells)
        elif found:
            break
    # A line of settings may happen to have as many cells.
    named = [row for row in found if any(_search(_FREQUENCY + "|^[fw]$", _words(c)) for c in row)]
    named = [row for row in named if all(parse_number(cell) is None for cell in row)]
    return [" ".join(cells).strip() for cells in zip(*named, strict=True)] or None


def _words(title: str) -> str:
    title = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=\d)(?=[A-Za-z]{2})", " ", title)
    title = re.sub(r"\b(mag|phase|re|im|real|imag)(?=\d)", r"\1 ", title.lower())
    return re.sub(r"[\s_]+", " ", title).strip()


def _search(pattern: str, words: str) -> re.Match[str] | None:
    return re.search(rf"(?<![a-z])(?:{pattern})(?![a-z])", words)


def _kind(title: str) -> str:
    for kind, pattern in _KINDS.items():
        if _search(pattern, _words(title)):
            return "phase" if kind == "angle" else kind
    raise InputError(f'the column {brief(title)} is unknown. {_ADVICE}, with "" to skip one')


def _column(title: str, values: Array) -> _Column:
    words = _words(title)
    known = "|".join(list(_KINDS.values())[1:]) + _NOISE_WORDS
    label = re.sub(rf"(?<![a-z])(?:{known})(?![a-z])|\[[^\]\d]*\]|\([^)\d]*\)", " ", words)
    label = " ".join(re.sub(r"[()\[\]|:]", " ", label).split())
    return _Column(title, _kind(title), label, values)


def _ambiguous(column: _Column, choices: str) -> InputError:
    return InputError(f"the column {brief(column.title)} may be in {choices}. {_ADVICE}")


def rate_unit(title: str) -> tuple[float, str | None] | None:
    """Return the radians per time unit in the unit that a title names, and that time unit."""
    words = _words(title)
    if hertz := re.search(r"(?<![A-Za-z])([kKMGm]?)(?i:hz)(?![a-z])", title) or re.search(
        r"[a-z]([kKMG]?)Hz", title
    ):
        return 2 * math.pi * _RATES[hertz[1]], None
    if radians := _search(r"rad ?(?:/|per)? ?(s|sec|min|h|hr)", words):
        return 1.0, _TIME_UNITS[radians[1]]
    if _search("rpm", words):
        return math.pi / 30, None
    return (1.0, None) if re.fullmatch(r"omega|ω|w", words) else None


def _magnitudes(column: _Column) -> Array:
    words = _words(column.title)
    if _search(r"db[a-z]", words):
        raise InputError(f"the column {brief(column.title)} is a level; expected a ratio, in dB")
    if _search("db", words):
        with np.errstate(over="ignore"):
            return 10 ** (column.values / 20)
    linear = _search(r"mag\w*|abs\w*|modulus|lin\w*|ratio|\w+/\w+|\(-\)|\[-\]", words)
    if not linear or (column.values < 0).any():
        raise _ambiguous(column, "decibels or a plain ratio")
    return column.values


def _angles(column: _Column) -> Array:
    words = _words(column.title)
    degrees, radians = _search(r"deg\w*", words) or "°" in words, _search(_KINDS["angle"], words)
    if bool(degrees) == bool(radians):
        raise _ambiguous(column, "degrees or radians")
    return np.radians(column.values) if degrees else column.values


def _responses(columns: list[_Column]) -> list[Response]:
    """Pair the columns, each with the frequencies to its left, and arrange the pairs."""
    of = {kind: [k for k, c in enumerate(columns) if c.kind == kind] for kind in _KINDS}
    counts = {kind: len(places) for kind, places in of.items()}
    first, second = ("real", "imaginary") if counts["real"] else ("magnitude", "phase")
    twice = counts["real"] and max(counts["magnitude"], counts["phase"]) > counts["real"]
    if not (counts["frequency"] and counts[first] == counts[second] > 0) or twice:
        raise InputError(
            f"the columns are {brief([c.title for c in columns])}; expected a frequency, and "
            "pairs of magnitude and phase, or of real and imaginary parts"
        )
    labels = [[columns[k].label for k in of[kind]] for kind in (first, second)]
    if sorted(labels[0]) == sorted(labels[1]) and len(set(labels[0])) == len(labels[0]):
        of[second] = [of[second][labels[1].index(label)] for label in labels[0]]
    sweeps: dict[str, dict[str, Response]] = {}
    for a, b in zip(of[first], of[second], strict=True):
        own = columns[max((k for k in of["frequency"] if k < a), default=of["frequency"][0])]
        if (unit := rate_unit(own.title)) is None:
            raise _ambiguous(own, "hertz or radians per second")
        x, y = columns[a], columns[b]
        G = (
            x.values + 1j * y.values
            if first == "real"
            else _magnitudes(x) * np.exp(1j * _angles(y))
        )
        run = re.search(_SWEEP, x.label)
        entries = sweeps.setdefault(run[0] if run else "", {})
        if (label := re.sub(_SWEEP, "", x.label).strip()) in entries:
            raise _unlabelled(x.title)
        entries[label] = Response(unit[0] * own.values, G[:, None, None], time_unit=unit[1])
    return [_arranged(entries) for entries in sweeps.values()]


def _unlabelled(title: str) -> InputError:
    return InputError(
        f"there are several responses, and {brief(title)} does not say which it is. Label each "
        'pair as in "G12", "y1/u2" or "u2 -> y1"; or, for repeats of one, as in "run 2"'
    )


def _arranged(entries: dict[str, Response]) -> Response:
    """Put the responses between pairs of signals into a matrix."""
    first = next(iter(entries.values()))
    if len(entries) == 1:
        return first
    places = {}
    for label, entry in entries.items():
        if ratio := re.fullmatch(r"(\S+) ?/ ?(\S+)", label):
            places[ratio[1], ratio[2]] = entry
        elif path := re.fullmatch(r"(?:from )?(\S+?) ?(?:->|→| to ) ?(\S+)", label):
            places[path[2], path[1]] = entry
        elif digits := re.fullmatch(r"[a-z]* ?(\d)[ ,]?(\d)", label):
            places[digits[1], digits[2]] = entry
        else:
            raise _unlabelled(label)
        if not np.array_equal(entry.frequencies, first.frequencies):
            raise InputError("the signals are measured at different frequencies; expected the same")
    outputs, inputs = (list(dict.fromkeys(side)) for side in zip(*places, strict=True))
    numbered = all(re.fullmatch(r"[a-z]*\d", name) for name in outputs + inputs)
    outputs, inputs = (sorted(side) if numbered else side for side in (outputs, inputs))
    if missing := [(y, u) for y in outputs for u in inputs if (y, u) not in places]:
        raise InputError(f"the response from {missing[0][1]} to {missing[0][0]} is missing")
    G = np.block([[places[y, u].G for u in inputs] for y in outputs])
    names = {} if outputs[0].isdigit() else {"inputs": inputs, "outputs": outputs}
    return first._replace(G=G, **names)  # type: ignore[arg-type]


def _runs(response: Response) -> list[Response]:
    """Split a table where its frequencies start again, unless they are in no order at all."""
    steps = np.sign(np.diff(response.frequencies))
    starts = np.flatnonzero(steps == -np.sign(steps.sum())) + 1
    if np.diff([0, *starts, len(response.G)]).min() < FEWEST_POINTS:
        return [response]
    pieces = (np.split(array, starts) for array in response[:2])
    return [response._replace(frequencies=w, G=G) for w, G in zip(*pieces, strict=True)]
