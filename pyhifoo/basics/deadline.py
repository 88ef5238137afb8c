"""A time after which the long checks give up."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pyhifoo.basics.errors import InputError

_END: ContextVar[float] = ContextVar("end", default=math.inf)


class OutOfTime(InputError):
    """A check did not end in the time that it was given."""


@contextmanager
def checks_until(end: float) -> Iterator[None]:
    """Let `keep_time` raise in this block, once ``time.time()`` has passed the end."""
    token = _END.set(end)
    try:
        yield
    finally:
        _END.reset(token)


def keep_time() -> None:
    """Raise OutOfTime if the end has passed. Every loop of a check that can be long calls this."""
    if time.time() > _END.get():
        raise OutOfTime("max_time ran out before any controller was checked in full; allow longer")
