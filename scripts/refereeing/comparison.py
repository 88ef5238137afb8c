"""Set what pyhifoo says of a loop against the referee's truth."""

import signal
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import pyhifoo

from . import referee, translation
from .intervals import Abstention
from .kinds import draw
from .loops import Loop

CAUTION = 0.01  # how far above the truth a value may be
GRAVE = ("flattering", "wrong verdict", "traceback")


@dataclass
class Outcome:
    kind: str
    seed: int
    loop: Loop
    seconds: float = 0.0  # pyhifoo's alone
    counts: Counter[str] = field(default_factory=Counter)
    notes: list[tuple[str, str]] = field(default_factory=list)

    def note(self, what: str, detail: str) -> None:
        self.counts[what] += 1
        self.notes.append((what, detail))

    def lines(self, wanted: Sequence[str]) -> list[str]:
        where = f"--kind {self.kind} --first {self.seed}"
        return [f"{w}: {where}: {detail} | {self.loop}" for w, detail in self.notes if w in wanted]


class OutOfTime(BaseException):
    """Not an Exception, which the code under test might catch."""


def judge(kind: str, seed: int, patience: int = 0) -> Outcome:
    """Draw a loop and check it. A patience of 0 waits for pyhifoo however long it takes."""
    outcome = Outcome(kind, seed, draw(kind, seed), counts=Counter(loops=1))
    asks, began, result = ", ".join(map(str, outcome.loop.asks)), time.perf_counter(), None
    try:
        with _deadline(patience), warnings.catch_warnings(action="ignore"):
            result = translation.evaluate(outcome.loop)
    except pyhifoo.InputError as error:
        outcome.note("refused", f"{error} [{asks}]")
    except OutOfTime:
        outcome.note("timed out", f"after {patience} s [{asks}]")
    except Exception as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        outcome.note("traceback", f"{error!r} at {Path(last.filename).name}:{last.lineno} [{asks}]")
    outcome.seconds = time.perf_counter() - began
    if result is not None:
        compare(outcome, result.stable, result.values)
    return outcome


def compare(outcome: Outcome, stable: bool, values: Sequence[float]) -> None:
    try:
        truly_stable = referee.is_stable(outcome.loop)
    except Abstention as reason:
        outcome.note("abstained", f"verdict: {reason}")
        return
    outcome.counts["stable"] += truly_stable
    if stable != truly_stable:
        outcome.note("wrong verdict", f"got stable={stable}")
    if not (stable and truly_stable):
        return
    for ask, got in zip(outcome.loop.asks, values, strict=True):
        try:
            low, high = referee.truth(outcome.loop, ask)
        except Abstention as reason:
            outcome.note("abstained", f"{ask}: {reason}")
            continue
        outcome.counts["values"] += 1
        detail = f"got {got:.8g}, truth in [{low:.8g}, {high:.8g}] for {ask}"
        if not got >= low:  # NaN too
            outcome.note("flattering", detail)
        elif got > (1 + CAUTION) * high + ask.floor:
            outcome.note("cautious", detail)


def passes(counts: Counter[str]) -> bool:
    """No grave fault, and under 2% of the values too cautious."""
    rarely_cautious = not counts["cautious"] or counts["cautious"] < 0.02 * counts["values"]
    return rarely_cautious and not any(counts[what] for what in GRAVE)


@contextmanager
def _deadline(seconds: int) -> Iterator[None]:
    def expire(*_: object) -> None:
        raise OutOfTime

    if not seconds or not hasattr(signal, "SIGALRM"):  # Windows has no alarm
        yield
        return
    previous = signal.signal(signal.SIGALRM, expire)
    signal.alarm(seconds)
    try:
        yield
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, previous)
