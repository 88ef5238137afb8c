"""A time limit is kept or refused at once, and is blamed only when it was reached."""

import pytest
from support.small_designs import oscillator

import pyhifoo
from pyhifoo.api import solving
from pyhifoo.search import ladder


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(solving.Scaling, "of", lambda *_: pytest.fail("it began to work"))


@pytest.mark.parametrize(("mesh", "objective"), [(45, "pseudospectral"), (500, "abscissa")])
def test_a_limit_that_cannot_be_kept_is_refused(no_work, monkeypatch, mesh, objective):
    monkeypatch.setattr("pyhifoo.parts.sparse.part.first_basis", solving.Scaling.of)
    with pytest.raises(pyhifoo.InputError, match="max_time is 5 s, but"):
        pyhifoo.design(pyhifoo.heated_plate(mesh), objective, max_time=5)


@pytest.mark.parametrize("order", [200, 100_000, 10**30])
def test_an_absurd_order_is_refused(order, no_work):
    with pytest.raises(pyhifoo.InputError, match="the limit is 12,000"):
        pyhifoo.design(oscillator(), order=order)


def test_a_step_that_spends_its_share_is_no_time_limit(monkeypatch):
    monkeypatch.setattr(ladder, "GLANCE_SHARE", 0.0)
    monkeypatch.setattr(ladder, "OBSERVER_EVALUATIONS", 10**12)
    result = pyhifoo.design(oscillator(), "h2", order=1, seed=0, max_time=1000, workers=1)
    assert result.status != "time-limit"
