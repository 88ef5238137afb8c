import json
import math
import shlex
from pathlib import Path

import pytest
from support.budget import draw_roughly
from support.pages import Page

import pyhifoo
from pyhifoo.cli.folder import DERIVED, SWEEP

pytestmark = pytest.mark.usefixtures("no_figures")
FOR_OTHERS = {"data.png", "specs.png", "bode.png", "nyquist.png", "family.png"}
BEST_GAIN = -1 - math.sqrt(2)


def test_prints_the_controller_the_values_and_the_certificate(cli):
    status, out, err = cli("design lag.json --objective h2 --seed 0")
    assert status == 0
    assert all(word in out for word in ("Before", "1.553774", "Certificate", "-2.4142", "u = +K y"))
    assert "order 0" in err


def test_json_is_the_design_file_and_alone_on_stdout(cli):
    printed = cli("design lag.json --objective h2 --out out --json").json
    assert printed == json.loads(Path("out/design.json").read_text())
    assert printed["controller"]["D"] == [[pytest.approx(BEST_GAIN, rel=1e-5)]]


def test_the_reports_command_reproduces_the_design(cli):
    first = cli("design lag.json --orders 0-1 --objective h2 --max-gain 9 --out out --json").json
    text = Page(Path("out/report.html").read_text(encoding="utf-8")).text
    command = text.split("Run the search again: pyhifoo ")[1].split(" pyhifoo ")[0]
    assert cli("", *shlex.split(command), "--json").json["controller"] == first["controller"]


@pytest.mark.parametrize("structure", ["free", "transfer-function"])
def test_a_design_file_restates_its_problem(cli, structure):
    line = f"design satellite --objective stabilize --structure {structure} --order 1 --no-refine"
    first = cli(f"{line} --seed 0 --out out --json").json
    assert cli("design out/design.json --json").json["controller"] == first["controller"]


def test_flags_reach_the_design(cli):
    line = "design lag.json lag.json --objective pseudospectral --epsilon 0.1 --max-gain 4 "
    line += "--penalty 0.01 --method bfgs-sqp --no-refine --stable-controller --seed 3 --out out"
    assert cli(line, "--constraint", "h2@1<=5", "--constraint", "distance=0.5").status == 0
    result = pyhifoo.load_design("out/design.json")
    asked = [(limit.measure, limit.plant, limit.bound) for limit in result.problem.constraints]
    assert asked == [
        ("h2", 1, 5),
        ("distance", 0, 0.5),
        ("distance", 1, 0.5),
        ("stabilize", "controller", None),
    ]
    assert result.value == pytest.approx(1 - 4 + 0.1, abs=1e-4)
    assert result.problem.penalty == 0.01
    assert [result.options[key] for key in ("method", "refine", "seed")] == ["bfgs-sqp", False, 3]


@pytest.mark.parametrize(
    "problem", ["mass.json", "lag.json --objective none --constraint h2=1.0 --seed 0"]
)
def test_a_failure_has_status_1_and_is_still_written(cli, problem):
    status, _, err = cli(f"design {problem} --out out --json")
    result = pyhifoo.load_design("out/design.json")
    assert status == 1
    assert not (result.stable and result.feasible)
    assert result.message in err


def test_a_sweep_keeps_every_order(cli):
    outcome = cli("design lag.json --objective h2 --orders 0-1 --seed 0 --out out --json")
    optimum = pytest.approx(math.sqrt(-BEST_GAIN), rel=1e-4)
    assert outcome.json["sweep"]["values"] == [optimum, optimum]
    assert [pyhifoo.load_design(f"out/design-order-{k}.json").order for k in (0, 1)] == [0, 1]
    assert outcome.json["order"] == 1


def test_earlier_output_is_replaced_only_on_request(cli):
    cli("design lag.json --objective h2 --out out")
    Path("out", SWEEP).write_text("of an earlier run")
    earlier = Path("out/design.json").read_bytes()
    status, _, err = cli("design lag.json --out out")
    assert (status, Path("out/design.json").read_bytes()) == (2, earlier)
    assert "--force" in err
    assert cli("design lag.json --objective stabilize --out out --force").status == 0
    assert pyhifoo.load_design("out/design.json").objective == "stabilize"
    assert not Path("out", SWEEP).exists()


@pytest.mark.parametrize("init", ["out/design.json", "out"])
def test_going_on_in_the_same_folder_keeps_the_predecessor(cli, init):
    cli("design lag.json --objective h2 --out out")
    earlier = Path("out/design.json").read_bytes()
    assert cli(f"design lag.json --objective stabilize --init {init} --out out").status == 0
    assert Path("out/earlier-design-1.json").read_bytes() == earlier
    assert pyhifoo.load_design("out/design.json").objective == "stabilize"


def test_a_folder_of_results_stands_for_its_design_but_hides_no_model(cli):
    for out in ("out", "ship1"):
        cli(f"design lag.json --objective h2 --out {out}")
    assert cli("analyze out --json").json["closed_loop"]
    assert cli("analyze ship1 --json").json["plant"] == "ship1"


@pytest.mark.parametrize("out", ["lag.json", "lag.json/out", "taken"])
def test_an_unwritable_folder_is_found_before_the_search(cli, monkeypatch, out):
    Path("taken/report.html").mkdir(parents=True)
    monkeypatch.setattr("pyhifoo.cli.run.design", lambda *_, **__: pytest.fail("it searched"))
    status, _, err = cli(f"design lag.json --force --out {out}")
    assert status == 2
    assert out in err


def test_a_folder_that_fails_during_the_search_loses_nothing(cli, monkeypatch, folder):
    def design(*arguments, **options):
        Path("out").write_text("now a file")
        return pyhifoo.design(*arguments, **options)

    monkeypatch.setattr("pyhifoo.cli.run.design", design)
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    status, _, err = cli("design lag.json --objective h2 --out out")
    assert status == 2
    assert pyhifoo.load_design(err.split("safe in ")[1].strip()).stable


def test_a_crash_in_the_search_saves_the_best_so_far(cli, monkeypatch):
    def design(*arguments, **options):
        pyhifoo.design(*arguments, **options)
        raise RuntimeError("first\nsecond")

    monkeypatch.setattr("pyhifoo.cli.run.design", design)
    status, _, err = cli("design lag.json --objective h2 --out out")
    assert status == 1
    assert err.splitlines()[-1].startswith("error: RuntimeError: first second")
    assert pyhifoo.load_design("out/design.json").stable


def test_a_failure_in_drawing_does_not_lose_the_design(cli, monkeypatch):
    monkeypatch.setattr("pyhifoo.report.draw_pictures", lambda *_: 1 / 0)
    status, _, err = cli("design lag.json --objective h2 --out out")
    assert status == 0
    assert "warning: could not write the figures: ZeroDivisionError" in err
    assert pyhifoo.verify("out/design.json").ok


def test_out_receives_everything(cli, monkeypatch, folder):
    monkeypatch.undo()
    draw_roughly(monkeypatch.setattr)
    status, _, err = cli(f"design {folder}/lag.json --objective h2 --orders 0 --out {folder}/out")
    assert (status, "warning" in err) == (0, False)
    written = {path.name for path in (folder / "out").iterdir()}
    assert written == {"design.json", "design-order-0.json", *DERIVED} - FOR_OTHERS
    for name in ("controller.m", "controller.mat", "controller.npz"):
        gain = pyhifoo.load_controller(folder / "out" / name).D
        assert gain == pyhifoo.load_design(folder / "out" / "design.json").controller.D


def test_a_dask_cluster_does_the_work_and_gives_the_same_controller(cli):
    distributed = pytest.importorskip("distributed")
    line = "design lag.json --objective h2 --seed 0 --starts 3 --json"
    with distributed.LocalCluster(
        host="127.0.0.1", protocol="tcp", processes=False, n_workers=1, dashboard_address=None
    ) as cluster:
        remote = cli(line, "--scheduler", cluster.scheduler_address).json
        assert cluster.workers[0].state.executed_count > 0
    assert remote["controller"] == cli(line).json["controller"]


def test_epsilon_overrides_the_goals_of_a_design_file(cli):
    cli("design lag.json --objective pseudospectral --epsilon 0.1 --max-gain 3 --out out")
    # With one state the pseudospectrum is a disc, about the pole at 1 - 3.
    assert cli("design out --epsilon 0.5 --json").json["value"] == pytest.approx(-1.5)


def test_epsilon_is_refused_where_every_constraint_has_its_own(cli):
    cli("design lag.json --objective h2 --constraint pseudospectral=-1 --out out")
    status, _, err = cli("design out --epsilon 0.5")
    assert (status, "would change nothing" in err) == (2, True)


def test_a_pi_takes_its_own_order_in_the_place_of_the_files(cli):
    cli("design lag.json --objective stabilize --structure pid --out out")
    assert cli("design out --structure pi --json").json["order"] == 1


@pytest.mark.parametrize(("typed", "meant"), [("H2", "h2"), ("stabilise", "stabilize")])
def test_measures_are_taken_as_engineers_spell_them(cli, typed, meant):
    printed = cli(f"design lag.json --objective {typed} --constraint Hinf=9 --json").json
    assert (printed["objective"], printed["constraints"][0]["measure"]) == (meant, "hinf")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("design out --nmeas 1", "--nmeas does not apply to out"),
        ("analyze out --ncon 1", "--ncon does not apply to out"),
        ("plot out --nmeas 1 --out figure.png", "--nmeas does not apply to out"),
        ("design lag.json --constraint distance", "expected distance>=BOUND"),
        ("design lag.json --out result.json", "looks like a file"),
    ],
)
def test_a_flag_is_refused_rather_than_ignored_or_misread(cli, line, cause):
    cli("design lag.json --objective stabilize --out out")
    status, _, err = cli(line)
    assert status == 2
    assert cause in err


def test_exporting_a_failed_design_warns(cli):
    assert cli("design mass.json --out out").status == 1
    assert "not stable" in cli("export out --out K.mat").err
