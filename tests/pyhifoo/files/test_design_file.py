import contextlib
import dataclasses
import json

import numpy as np
import pytest
from support.plant_files import DATA, refusal, response, write

import pyhifoo
from pyhifoo.basics.errors import InputError
from pyhifoo.files.design_file import design_from_dict

SAMPLE, LATEST = DATA / "design_v1.json", DATA / "design_v2.json"


def assert_same(first, second):
    assert type(first) is type(second) or isinstance(first, float)
    if dataclasses.is_dataclass(first):
        for field in dataclasses.fields(first):
            assert_same(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(first, dict):
        assert_same(sorted(first.items()), sorted(second.items()))
    elif isinstance(first, list | tuple):
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(first, second, strict=True)


def test_the_first_format_still_loads_and_verifies():
    result = pyhifoo.load_design(SAMPLE)
    assert (result.objective, result.order, result.problem.max_gain) == ("h2", 1, 50)
    assert result.controller.input_labels == ["travel", "body velocity"]
    loop = result.problem.plants[0].to_system().lft(result.controller)
    assert pyhifoo.h2_norm(loop) == pytest.approx(result.value, rel=1e-9)
    assert pyhifoo.verify(SAMPLE).usable


def test_the_second_format_loads_and_verifies_with_its_filter_and_bound():
    result = pyhifoo.load_design(LATEST)
    assert json.loads(LATEST.read_text())["version"] == 2
    assert result.problem.goals[0].filter and result.best_value < result.value
    assert pyhifoo.hinf_norm(result.closed_loop) == pytest.approx(result.value, rel=1e-6)
    assert pyhifoo.verify(LATEST).usable


@pytest.mark.parametrize(
    ("plant", "objective", "options"),
    [
        (["satellite", "slow-fast"], "abscissa", {}),
        ("quarter-car", pyhifoo.Goal("hinf", outputs=["comfort", "effort"], weight=2), {}),
        ("missile1", "abscissa", {"structure": "pid"}),
        (pyhifoo.Plant(1, 0, 1, B1=1, C1=1), "hinf", {}),  # unstabilisable, so the value is inf
    ],
)
def test_every_field_comes_back_exactly(tmp_path, plant, objective, options):
    result = pyhifoo.design(plant, objective, seed=0, starts=1, refine=False, workers=1, **options)
    result.save(tmp_path / "design.json")
    json.loads((tmp_path / "design.json").read_text(), parse_constant=pytest.fail)
    assert_same(result, pyhifoo.load_design(tmp_path / "design.json"))
    assert pyhifoo.verify(tmp_path).ok


def test_a_design_serves_as_a_plant_and_as_a_controller():
    result = pyhifoo.load_design(SAMPLE)
    assert_same(pyhifoo.load_plant(SAMPLE), result.problem.plants[0])
    assert np.array_equal(response(pyhifoo.load_controller(SAMPLE)), response(result.controller))


def test_an_earlier_result_is_not_overwritten_unasked(tmp_path):
    result, path = pyhifoo.load_design(LATEST), write(tmp_path / "design.json", "earlier")
    with pytest.raises(InputError, match="exists"):
        result.save(path)
    assert path.read_text() == "earlier"
    result.save(path, overwrite=True)
    assert json.loads(path.read_text())["checksum"] == json.loads(LATEST.read_text())["checksum"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4}, "upgrade pyhifoo"),
        ({"format": "other"}, "not a design file"),
        ({"value": "small"}, "value is 'small'; expected a number"),
        ({"stable": 1}, "stable is 1; expected true or false"),
        ({"controller": {"A": [[1.0]], "B": [[1.0]]}}, "controller.B is [[1.0]]; expected finite"),
        ({"plants": [{}]}, "plants[0].A is missing"),
        ({"goal_values": []}, "expected 1 numbers"),
    ],
)
def test_damage_is_named(tmp_path, change, message):
    path = write(tmp_path / "d.json", json.dumps(json.loads(SAMPLE.read_text()) | change))
    assert message in refusal(path, pyhifoo.load_design)


REAL_PLANTS = [DATA / f"design_v2_{kind}.json" for kind in ("large", "measured", "uncertain")]


@pytest.mark.parametrize("sample", REAL_PLANTS, ids=lambda path: path.stem)
def test_a_design_for_a_real_plant_opens_whole_and_no_damage_crashes_it(sample, tmp_path):
    def tables(value):
        if isinstance(value, dict):
            yield value
        for inner in value.values() if isinstance(value, dict) else value[:1] + value[-1:]:
            yield from tables(inner) if isinstance(inner, dict | list) else ()

    data = json.loads(sample.read_text())
    assert pyhifoo.verify(sample).usable
    pyhifoo.load_design(sample).save(path := tmp_path / "design.json")
    assert pyhifoo.verify(path).usable
    assert data["version"] < 3 or json.loads(path.read_text())["checksum"] == data["checksum"]
    for table in tables({key: data.get(key) for key in ("plants", "diagrams", "stand_in", "box")}):
        for key, damage in [(k, d) for k in table for d in ([[-1, "x"]], "AAAA", 10**9, [])]:
            kept, table[key] = table[key], damage
            with contextlib.suppress(InputError):
                design_from_dict(data)
            table[key] = kept
