"""Frequency responses from tables, as analysers and spreadsheets save them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pyhifoo.basics.arrays import Array
from pyhifoo.basics.errors import InputError, brief
from pyhifoo.files.column_titles import (
    ADVICE,
    DECIBELS,
    FREQUENCY,
    IMPLIED_RATIO,
    KINDS,
    QUALIFIER,
    SWEEP,
    ambiguous,
    kind_of,
    label_of,
    read_title,
    search,
    words_of,
)
from pyhifoo.files.limits import read_bytes
from pyhifoo.files.readers import TABLE_SUFFIXES
from pyhifoo.files.tables import COMMENT, Row, delimiter_of, numbers_of, split_line
from pyhifoo.files.text import MINUS_SIGNS, decode, parse_number
from pyhifoo.parts.measured.data import FEWEST_POINTS, MOST_POINTS

_NUMBER = rf"[-+{MINUS_SIGNS}]?[.,]?\d"
_DATA = re.compile(rf'[\s,;|"]*{_NUMBER}[-+{MINUS_SIGNS}\d.eEdD]*["\s]*[,;|\s][\s,;|"]*{_NUMBER}')
# The lines above a table that may hold its titles: names, units, and a rule or two.
_TITLE_LINES = 4


class Response(NamedTuple):
    """One measurement: frequencies in radians per time unit, and a transfer matrix at each.

    `units` says in which units its source gave them.
    """

    frequencies: Array
    G: Array
    dt: float | bool = 0
    inputs: Sequence[str] | None = None
    outputs: Sequence[str] | None = None
    name: str | None = None
    time_unit: str | None = None
    units: str = ""


class _Column(NamedTuple):
    title: str
    kind: str
    label: str
    values: Array


def has_response_header(path: Path) -> bool:
    """Tell whether a file is a table whose heading speaks of frequency, and of a response."""
    if path.suffix.lower() not in TABLE_SUFFIXES or not path.is_file():
        return False
    head = decode(read_bytes(path))[:20_000]
    table = sum(bool(_DATA.match(line)) for line in head.split("\n")) >= FEWEST_POINTS / 2
    words = words_of(head)
    named = search(FREQUENCY, words) and search(f"{KINDS['phase']}|{KINDS['imaginary']}", words)
    return bool(table and named and not re.search(r"(?m)^\s*\w+ *= *\[|^# type:", head))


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
    titles, may_be_decibels = None if columns is None else list(columns), False
    for heading, rows in _blocks(lines, delimiter):
        widths = max(len(row.cells) for row in rows), len(rows[0].cells)
        if columns is None:
            found = (_titles(heading, delimiter, width) for width in widths)
            titles = next(filter(None, found), titles)
            # After a number, as in "attenuator: 20 dB", it is the unit of a setting.
            words = words_of(";".join(heading))
            may_be_decibels |= bool(search(r"(?<!\d )(?:db|decibels?)", words))
        if not titles or len(titles) not in widths:
            raise InputError(f"no header names the {widths[1]} columns. {ADVICE}")
        kinds = [_known_kind(title) for title in titles]
        skipped = [kind == "skipped" for kind in kinds]
        for row in rows:
            row.cells.extend([""] * (len(titles) - len(row.cells)))
            for k in np.flatnonzero(skipped):
                row.cells[k] = "0"
        values = numbers_of(rows, delimiter == ";").T
        read = list(map(_Column, titles, kinds, map(label_of, titles), values))
        responses += _responses(read, may_be_decibels)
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
    """Join the last line of titles with the names above it and the units below it."""
    lines = heading[-_TITLE_LINES:]
    rows = [_cells(line, delimiter) for line in lines]
    named = [k for k, row in enumerate(rows) if _are_titles(row, width)]
    if not named:
        return None
    k, margin = named[-1], len(rows[named[-1]]) - width
    fitted = [[*row[margin:], *[""] * (width + margin - len(row))] for row in rows]
    joined = [fitted[k]]
    for row in reversed(fitted[:k]):
        if len(row) > width or not _belongs_above(row, fitted[k]):
            break
        joined.insert(0, row)
    for line, cells, row in zip(lines[k + 1 :], rows[k + 1 :], fitted[k + 1 :], strict=True):
        is_short = len(cells) < width and (delimiter == " " or COMMENT.match(line) or not cells[1:])
        if len(row) == width and not is_short and re.search(r"[\w%°]", "".join(row)):
            joined.append(row)
    return [" ".join(filter(None, cells)) for cells in zip(*joined, strict=True)]


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.lstrip(" #%!/")
    if delimiter == " " and "\t" not in line and "," not in line:
        return re.findall(r"[^\s(\[]+(?: *[(\[][^)\]]*[)\]]+)*|[(\[][^)\]]*[)\]]+", line)
    mark = delimiter if delimiter != " " else "\t" if "\t" in line else ","
    return split_line(re.sub(r"\((\d+),(\d+)\)", r"(\1 \2)", line), mark, 0)


def _has_number(cells: list[str]) -> bool:
    return any(parse_number(cell) is not None for cell in cells)


def _are_titles(cells: list[str], width: int) -> bool:
    if len(cells) < width or any(cells[:-width]) or _has_number(cells):
        return False
    kinds = set(map(kind_of, cells)) - {None, "skipped"}
    return "frequency" in kinds or len(kinds) > 1


def _belongs_above(cells: list[str], titles: list[str]) -> bool:
    """A line of settings may happen to have as many cells, but hardly the same quantities."""
    pairs = zip(map(kind_of, cells), map(kind_of, titles), strict=True)
    agrees = any(a == b and a not in (None, "skipped") for a, b in pairs)
    if cells[0]:
        return agrees and all(cells) and not _has_number(cells)
    return agrees or bool(search(f"{QUALIFIER}|%", words_of(" ".join(cells))))


def _known_kind(title: str) -> str:
    if kind := kind_of(title):
        return kind
    raise InputError(f'the column {brief(title)} is unknown. {ADVICE}, with "" to skip one')


def _response(frequency: _Column, x: _Column, y: _Column, may_be_decibels: bool) -> Response:
    """Read a pair of columns: a magnitude and a phase, or a real and an imaginary part."""
    rate = read_title(frequency.title, "frequency", x.title).unit
    first, second = read_title(x.title, x.kind, y.title), read_title(y.title, y.kind, x.title)
    a, b = first.sign * x.values, second.sign * y.values
    if x.kind == "real":
        if first.own_units and second.own_units and first.own_units != second.own_units:
            raise InputError(f"{brief(x.title)} and {brief(y.title)} differ; expected one unit")
        G, units = a + 1j * b, "real and imaginary parts"
    else:
        if first.unit is DECIBELS:
            with np.errstate(over="ignore"):
                a = 10 ** (a / 20)
        elif (a < 0).any() or (may_be_decibels and first.unit is IMPLIED_RATIO):
            raise ambiguous(x.title, x.kind)
        G = a * np.exp(1j * second.unit.factor * b)
        gain = "in dB" if first.unit is DECIBELS else "as a ratio"
        units = f"gain {gain}, phase in {second.unit.name}"
    negated = [c.kind for c, reading in ((x, first), (y, second)) if reading.sign < 0]
    units = f"frequency in {rate.name}, {units}" + "".join(f" ({k} negated)" for k in negated)
    frequencies = rate.factor * frequency.values
    return Response(frequencies, G[:, None, None], time_unit=rate.time_unit, units=units)


def described_units(responses: Iterable[Response]) -> str:
    """Say in which units these were read."""
    texts = (text for response in responses for text in response.units.split("; "))
    return "; ".join(dict.fromkeys(filter(None, texts)))


def _responses(columns: list[_Column], may_be_decibels: bool) -> list[Response]:
    """Pair the columns, each with the frequencies to its left, and arrange the pairs."""
    of = {kind: [k for k, c in enumerate(columns) if c.kind == kind] for kind in KINDS}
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
        x, y = columns[a], columns[b]
        run = re.search(SWEEP, x.label)
        entries = sweeps.setdefault(run[0] if run else "", {})
        if (label := re.sub(SWEEP, "", x.label).strip()) in entries:
            raise _unlabelled(x.title)
        entries[label] = _response(own, x, y, may_be_decibels)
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
        if entry.time_unit != first.time_unit or not np.array_equal(entry[0], first[0]):
            raise InputError("the signals are measured at different frequencies; expected the same")
    outputs, inputs = (list(dict.fromkeys(side)) for side in zip(*places, strict=True))
    numbered = all(re.fullmatch(r"[a-z]*\d", name) for name in outputs + inputs)
    outputs, inputs = (sorted(side) if numbered else side for side in (outputs, inputs))
    if missing := [(y, u) for y in outputs for u in inputs if (y, u) not in places]:
        raise InputError(f"the response from {missing[0][1]} to {missing[0][0]} is missing")
    G = np.block([[places[y, u].G for u in inputs] for y in outputs])
    names = {} if outputs[0].isdigit() else {"inputs": inputs, "outputs": outputs}
    return first._replace(G=G, units=described_units(entries.values()), **names)  # type: ignore[arg-type]


def _runs(response: Response) -> list[Response]:
    """Split a table where its frequencies start again, unless they are in no order at all."""
    steps = np.sign(np.diff(response.frequencies))
    starts = np.flatnonzero(steps == -np.sign(steps.sum())) + 1
    if np.diff([0, *starts, len(response.G)]).min() < FEWEST_POINTS:
        return [response]
    pieces = (np.split(array, starts) for array in response[:2])
    return [response._replace(frequencies=w, G=G) for w, G in zip(*pieces, strict=True)]
