"""python-flint has one precision for the whole process."""

import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from flint import ctx

import pyhifoo
from pyhifoo.measures.balls import precision_of


def test_threads_neither_see_nor_leave_another_precision():
    before, entered, overlapping, left = ctx.prec, *(threading.Event() for _ in range(3))

    def first():
        with precision_of(100), precision_of(200):
            entered.set()
            overlapping.wait(0.2)
            seen = ctx.prec
        left.set()
        return seen

    def second():
        entered.wait()
        with precision_of(300):
            overlapping.set()
            left.wait()
            return ctx.prec

    with ThreadPoolExecutor(2) as pool:
        futures = [pool.submit(first), pool.submit(second)]
    assert ([future.result() for future in futures], ctx.prec) == ([200, 300], before)


def test_nothing_else_sets_the_precision():
    sources = Path(pyhifoo.__file__).parent.rglob("*.py")
    assert [p.name for p in sources if b"workprec" in p.read_bytes()] == ["balls.py"]
