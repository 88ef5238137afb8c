"""The options of ``pyhifoo design``."""

from pathlib import Path
from typing import Any

import click

from pyhifoo.cli.options import count_options, expand_wildcards, force_option, json_option


@click.command(
    short_help="Design a controller.",
    epilog="""\b
Examples:
  pyhifoo design boeing767 --objective distance --order 1 --out out
  pyhifoo design quarter-car --objective h2 --constraint "hinf<=30" --order 1
  pyhifoo design ship1 ship2 ship3 --objective abscissa --max-gain 10
  pyhifoo design problem.toml --out out""",
)
@click.argument("sources", metavar="PLANT...", nargs=-1, required=True, callback=expand_wildcards)
@click.option(
    "--objective",
    metavar="NAME",
    help="stabilize, abscissa, pseudospectral, distance, hinf or h2; none seeks only to meet the "
    "constraints. By default hinf if there is a performance channel, else distance.",
)
@click.option("--order", type=int, metavar="K", help="States of the controller. By default 0.")
@click.option("--orders", metavar="LIST", help="Sweep these orders, such as 0-3 or 0,2,4.")
@click.option("--epsilon", type=float, metavar="E", help="For pseudospectral. By default 0.01.")
@click.option(
    "--structure",
    metavar="NAME",
    help="p, pi, pd, pid, strictly-proper, decentralized or transfer-function.",
)
@click.option(
    "--constraint",
    metavar="BOUND",
    multiple=True,
    help='Such as "hinf<=2.5", "distance>=0.1" or, for one plant, "h2@PLANT<=1". May be repeated.',
)
@click.option("--stable-controller", is_flag=True, help="The controller itself must be stable.")
@click.option("--max-gain", type=float, metavar="G", help="Bound every entry of the controller.")
@click.option(
    "--penalty",
    type=float,
    metavar="W",
    help="Add W times the norm of the controller's matrices to the cost.",
)
@click.option(
    "--slack",
    type=float,
    metavar="S",
    help="Give up this fraction of the objective for a gentler controller. By default 0.001.",
)
@count_options
@click.option("--init", metavar="FILE", help="Start from this controller or design.json.")
@click.option("--seed", type=int, metavar="S", help="Repeat a run exactly.")
@click.option(
    "--starts", type=int, metavar="N", help="Starts to try. By default, until more stop helping."
)
@click.option("--max-time", type=float, metavar="T", help="Stop searching after T seconds.")
@click.option("--method", metavar="NAME", help="A method of hanso, such as bfgs or gs.")
@click.option("--refine/--no-refine", default=None, help="Refine the best point, as by default.")
@click.option("--workers", type=int, metavar="N", help="Processes to use.")
@click.option("--scheduler", metavar="ADDRESS", help="Run the starts on this Dask cluster.")
@click.option(
    "--out",
    type=Path,
    metavar="DIR",
    help="Write design.json, the controller, figures and a report into this folder.",
)
@force_option
@json_option
@click.option("--quiet", "-q", is_flag=True, help="Show no progress.")
@click.pass_obj
def design(
    invocation: Any,
    sources: tuple[str, ...],
    scheduler: str | None,
    out: Path | None,
    force: bool,
    as_json: bool,
    quiet: bool,
    **flags: Any,
) -> int:
    """Design one controller, closed as u = +K y, for one or more plants.

    A PLANT is a bundled model (see `pyhifoo models`), a file or a folder. One of them may be a
    TOML problem file or an earlier design.json, whose settings the options override.
    """
    from pyhifoo.cli.request import make_request
    from pyhifoo.cli.run import Run

    run = Run(make_request(sources, flags), invocation, out, force)
    return run.execute(scheduler, as_json=as_json, quiet=quiet)
