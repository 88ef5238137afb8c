import json
import math
import subprocess
import sys
from pathlib import Path

import pytest
from support.budget import draw_roughly
from support.small_designs import hinf_design

import pyhifoo


@pytest.fixture
def saved():
    hinf_design().save("design.json")
    return hinf_design()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("desing lag.json", "desing"),
        ("design", "PLANT"),
        ("design boeing747", "did you mean boeing767"),
        ("design missing.mat", "missing.mat"),
        ("design lag.json --ordr 1", "--ordr"),
        ("design lag.json --order one", "--order"),
        ("design lag.json --order -1", "order is -1"),
        ("design lag.json --order 1 --orders 0-2", "--orders"),
        ("design lag.json --orders 3-1", "--orders"),
        ("design lag.json --objective hinfinity", "hinfinity"),
        ("design mass.json --objective hinf", "performance channel"),
        ("design lag.json --structure leed", "leed"),
        ("design lag.json --method newton", "newton"),
        ("design lag.json --max-time nan", "max_time"),
        ("design lag.json --constraint hinf>=2", "hinf<=BOUND"),
        ("design lag.json --constraint hinf<=big", "big"),
        ("design lag.json --constraint hinf", "bound"),
        ("design lag.json --constraint h2@other=1", "other"),
        ("design lag.json satellite", "plant 1"),
        ("design lag.json --init absent.json", "absent.json"),
        ("analyze quarter-car --controller mass.json", "mass.json has 1 inputs"),
        ("verify lag.json", "lag.json"),
        ("export lag.json --out K.mat", "lag.json"),
        ("plot lag.json", "--out"),
        ("plot lag.json --out figure.doc", "figure.doc"),
        ("plot lag.json --out figure.png --kind convergence", "needs a design"),
        ("plot lag.json --out figure.png --duration 3", "--duration"),
    ],
)
def test_bad_input_gets_one_line_that_names_it(cli, folder, line, cause):
    status, out, err = cli(line)
    assert (status, out) == (2, "")
    assert err.startswith("error: ")
    assert cause in err
    assert err.count("\n") == 1
    assert len(list(folder.iterdir())) == 2


def test_help_and_models_import_nothing_heavy():
    code = (
        "import sys; from pyhifoo.cli import main\n"
        "assert [main(line.split()) for line in ('--help', 'design -h', 'models')] == [0, 0, 0]\n"
        "assert not {'control', 'matplotlib', 'scipy'} & sys.modules.keys()"
    )
    out = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "--max-time" in out
    assert "boeing767" in out


def test_no_arguments_show_the_commands(cli):
    assert "analyze" in cli("").err


def test_version(cli):
    assert cli("--version")[:2] == (0, f"pyhifoo {pyhifoo.__version__}\n")


def test_models_as_json(cli):
    sizes = {model["name"]: model["nstates"] for model in cli("models --json").json}
    assert sizes["boeing767"] == 55


def test_analyze_open_and_closed(cli):
    opened = cli("analyze lag.json --json").json
    assert [opened[key] for key in ("stable", "hinf", "poles")] == [False, "inf", [[1, 0]]]
    Path("K.json").write_text('{"K": [[-3]]}')
    closed = cli("analyze lag.json --controller K.json --epsilon 0.5 --json").json
    values = [closed[key] for key in ("abscissa", "pseudospectral", "distance", "hinf", "h2")]
    assert values == pytest.approx([-2, -1.5, 2, math.sqrt(10) / 2, math.sqrt(10 / 4)])
    text = " ".join(cli("analyze lag.json --controller K.json").out.split())
    assert "Closed loop (u = +K y): stable" in text
    assert "H-infinity norm 1.581139 at 0 rad/s" in text


def test_analyze_closes_a_designs_loop_and_lists_several_plants(cli, saved):
    first, second = cli("analyze design.json mass.json --json").json
    assert first["hinf"] == pytest.approx(saved.value)
    assert (second["plant"], second["closed_loop"]) == ("mass", False)


def test_verify_fails_on_an_altered_value(cli, saved):
    assert cli("verify design.json").status == 0
    data = json.loads(Path("design.json").read_text())
    Path("design.json").write_text(json.dumps(data | {"value": 0.99 * saved.value}))
    outcome = cli("verify design.json --json")
    assert (outcome.status, outcome.json["ok"]) == (1, False)


def test_plot_draws_plants_and_designs_and_replaces_nothing_unasked(cli, saved, monkeypatch):
    draw_roughly(monkeypatch.setattr)
    assert cli("plot mass.json --window -1 1 -1 1 --out a.png").status == 0
    assert Path("a.png").read_bytes()[1:4] == b"PNG"
    assert cli("plot design.json --kind convergence --out a.png").status == 2
    assert cli("plot design.json --kind convergence --out a.png --force").status == 0
    assert cli("plot design.json --kind step --duration 2 --out a.PDF").status == 0
    assert Path("a.PDF").read_bytes()[:4] == b"%PDF"


def test_export(cli, saved, no_figures):
    assert cli("export design.json --out K.npz").status == 0
    assert (pyhifoo.load_controller("K.npz").D == saved.controller.D).all()
    assert cli("export design.json --out page.html").status == 0
    assert "Controller of order 0" in Path("page.html").read_text(encoding="utf-8")
