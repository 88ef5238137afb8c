"""What has been released keeps working: every name, argument and flag, and every saved design."""

import inspect
import json
from importlib import import_module
from pathlib import Path

import pytest

import pyhifoo
from pyhifoo.cli import command

RELEASED = Path(__file__).parent / "released"
API = json.loads((RELEASED / "api.json").read_text(encoding="utf-8"))
DESIGNS = sorted(set(RELEASED.glob("*.json")) - {RELEASED / "api.json"})


def has(thing, member):
    return hasattr(thing, member) or member in getattr(thing, "__dataclass_fields__", ())


@pytest.mark.parametrize("place", API["names"])
def test_a_name_is_where_it_was_with_its_arguments(place):
    module, name = place.split(":")
    thing, promised = getattr(import_module(module), name), API["names"][place]
    assert [member for member in promised.get("members", ()) if not has(thing, member)] == []
    if "parameters" not in promised:
        return
    now = inspect.signature(thing).parameters
    named = {key: p for key, p in now.items() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    old = [parameter.rstrip("=") for parameter in promised["parameters"]]
    positional = [key for key, p in named.items() if p.kind is not p.KEYWORD_ONLY]
    assert positional[: promised["positional"]] == old[: promised["positional"]]
    assert set(old) <= set(named)
    required = {key for key, p in named.items() if p.default is p.empty}
    assert required <= set(promised["parameters"])  # an optional one is listed with its "="


@pytest.mark.parametrize("name", API["commands"])
def test_a_command_keeps_its_flags(name):
    parameters = command.commands[name].params
    flags = {flag for p in parameters for flag in (*p.opts, *p.secondary_opts)}
    assert set(API["commands"][name]) - {"--help"} <= flags


@pytest.mark.parametrize("path", DESIGNS, ids=lambda path: path.stem)
def test_a_saved_design_opens_whole_and_verifies(path, tmp_path):
    saved, result = json.loads(path.read_text(encoding="utf-8")), pyhifoo.load_design(path)
    assert isinstance(result, pyhifoo.DesignResult)
    assert result.value == float(saved["value"]) and result.status == saved["status"]
    assert result.matrices.D.tolist() == saved["controller"]["D"]
    assert len(result.history) == len(saved["history"])
    assert (verification := pyhifoo.verify(path)).ok, str(verification)
    assert verification.usable == (saved["stable"] and saved["feasible"])
    result.save(tmp_path / "again.json")
    assert pyhifoo.verify(tmp_path / "again.json").ok
