"""Run a batch of named cases: a line for each as it ends, and then the totals."""

import argparse
import re
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple, TypeVar

from threadpoolctl import threadpool_limits

Case = TypeVar("Case")


class Verdict(NamedTuple):
    """Each fault is counted under its words before any colon."""

    note: str
    faults: list[str]


def batch_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seed", type=int, default=0, help="the seed of tune")
    parser.add_argument(
        "--only", nargs="+", default=[], help="names or their beginnings, globs, 7, or 10-19"
    )
    return parser


def _picks(choice: str, index: int, name: str) -> bool:
    if ends := re.fullmatch(r"(\d+)(?:-(\d+))?", choice):
        return int(ends[1]) <= index <= int(ends[2] or ends[1])
    return fnmatchcase(name, f"{choice}*")


def run_batch(
    cases: Mapping[str, Case], only: Sequence[str], judge: Callable[[Case], Verdict]
) -> int:
    """Return the exit status: 1 if a case failed."""
    for choice in only:
        if not any(_picks(choice, *case) for case in enumerate(cases)):
            raise SystemExit(f"no case matches {choice!r}")
    counts: Counter[str] = Counter()
    failed, seconds = [], []
    for index, (name, case) in enumerate(cases.items()):
        if only and not any(_picks(choice, index, name) for choice in only):
            continue
        began = time.process_time()
        try:
            with threadpool_limits(1):
                note, faults = judge(case)
        except Exception as error:
            note, faults = "", [f"exception: {error!r}"]
        seconds.append(time.process_time() - began)
        counts.update(fault.split(":")[0] for fault in faults)
        failed += [str(index)] * bool(faults)
        verdict = f"FAILED {'; '.join(faults)}" if faults else "ok"
        print(f"{index:3} {name:<32} {seconds[-1]:5.1f} s  {note}  {verdict}", flush=True)
    print(f"\n{len(seconds) - len(failed)} of {len(seconds)} passed", end=", ")
    print(f"in {sum(seconds):.0f} CPU seconds; the longest took {max(seconds):.1f}")
    for fault, count in counts.most_common():
        print(f"{count:5}  {fault}")
    if failed:
        print("To repeat the failures: --only", *failed)
    return int(bool(failed))
