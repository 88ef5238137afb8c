"""Check `pyhifoo.evaluate` on seeded loops, against a referee that shares no code with it.

The exit status is 1 after a value better than the truth, a wrong verdict of stability or a
traceback, or if 2% of the values are over 1% too cautious. To repeat a fault, add `--loops 1` to
the options in its line. `refereeing.kinds.draw(kind, seed)` returns that loop.
"""

import argparse
import sys
from collections import Counter
from collections.abc import Sequence

from joblib import Parallel, delayed
from refereeing.comparison import GRAVE, Outcome, judge, passes
from refereeing.kinds import KINDS, kind_of
from tqdm import tqdm

FAULTS = (*GRAVE, "cautious", "timed out")
UNANSWERED = ("refused", "abstained")
COLUMNS = ("loops", "stable", "values", *FAULTS, *UNANSWERED)


def total(outcomes: Sequence[Outcome]) -> Counter[str]:
    return sum((outcome.counts for outcome in outcomes), Counter())


def table(outcomes: Sequence[Outcome]) -> str:
    groups = {kind: [x for x in outcomes if x.kind == kind] for kind in KINDS}
    width = max(map(len, KINDS))
    lines = ["  ".join(["kind".ljust(width), *COLUMNS, "slowest"])]
    for name, group in [*groups.items(), ("total", outcomes)]:
        if group:
            counts, slowest = total(group), max(outcome.seconds for outcome in group)
            cells = [str(counts[column]).rjust(len(column)) for column in COLUMNS]
            lines.append("  ".join([name.ljust(width), *cells, f"{slowest:5.1f} s"]))
    return "\n".join(lines)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loops", type=int, default=1000, help="how many (default: 1000)")
    parser.add_argument("--first", type=int, default=0, metavar="SEED", help="the first seed")
    parser.add_argument("--kind", choices=list(KINDS), help="draw only this kind of plant")
    parser.add_argument("--workers", type=int, default=1, help="processes (default: 1)")
    parser.add_argument(
        "--patience", type=int, default=30, help="seconds to wait for a loop (default: 30)"
    )
    parser.add_argument("--verbose", action="store_true", help="list refusals and abstentions too")
    options = parser.parse_args(arguments)
    if options.loops < 1 or options.workers < 1 or options.first < 0 or options.patience < 0:
        parser.error("--loops and --workers start at 1, and --first and --patience at 0")

    seeds = range(options.first, options.first + options.loops)
    jobs = (delayed(judge)(options.kind or kind_of(x), x, options.patience) for x in seeds)
    running = Parallel(options.workers, return_as="generator")(jobs)
    outcomes = list(tqdm(running, total=options.loops, disable=None, leave=False))
    print(table(outcomes), end="\n\n")
    for outcome in outcomes:
        for line in outcome.lines(FAULTS + UNANSWERED if options.verbose else FAULTS):
            print(line)
    return 0 if passes(total(outcomes)) else 1


if __name__ == "__main__":
    sys.exit(main())
