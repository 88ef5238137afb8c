"""The options of ``pyhifoo tune``."""

from pathlib import Path
from typing import Any

import click

from pyhifoo.cli.options import expand_wildcards, force_option, json_option


@click.command(
    short_help="Tune a PID or a whole loop to specs.",
    epilog="""\b
Examples:
  pyhifoo tune "exp(-15*s)/(s+1)^3" --structure pi --ms 1.4 --out out
  pyhifoo tune "1/(s+1)^3" --structure pi --crossover 0.52 --pm 60
  pyhifoo tune "1/(s+1)^3" "1.5/(s+1)^3"
  pyhifoo tune cascade.toml --out out""",
)
@click.argument("sources", metavar="PLANT...", nargs=-1, required=True, callback=expand_wildcards)
@click.option(
    "--structure", metavar="NAME", help="pi, pid, pi*lead*notch, type3, ... By default pid."
)
@click.option("--order", type=int, metavar="K", help="States of a controller without a structure.")
@click.option("--ms", type=float, metavar="M", help="Limit the peak of the sensitivity S to M.")
@click.option("--mt", type=float, metavar="M", help="Limit the peak of T = 1 - S to M.")
@click.option(
    "--crossover",
    metavar="W",
    help="The crossover frequency: in radians per time unit, or as 20Hz or 5kHz.",
)
@click.option(
    "--pm", type=float, metavar="DEG", help="Minimum phase margin. It is 30 if only --gm is given."
)
@click.option(
    "--gm", type=float, metavar="DB", help="Minimum gain margin. It is 6 if only --pm is given."
)
@click.option("--max-gain", type=float, metavar="G", help="Bound every entry of the controller.")
@click.option("--method", metavar="NAME", help="The local method, as for design.")
@click.option("--slack", type=float, metavar="S", help="As for design. By default 0.001.")
@click.option("--init", metavar="FILE", help="Start from this controller or design.json.")
@click.option("--seed", type=int, metavar="S", help="Repeat a run exactly.")
@click.option(
    "--starts", type=int, metavar="N", help="Starts to try. By default, until more stop helping."
)
@click.option("--max-time", type=float, metavar="T", help="Stop searching after T seconds.")
@click.option("--workers", type=int, metavar="N", help="Processes to use.")
@click.option("--scheduler", metavar="ADDRESS", help="Run the starts on this Dask cluster.")
@click.option(
    "--out", type=Path, metavar="DIR", help="Write the design, figures and a report here."
)
@force_option
@json_option
@click.option("--quiet", "-q", is_flag=True, help="Show no progress.")
@click.pass_obj
def tune(
    invocation: Any,
    sources: tuple[str, ...],
    out: Path | None,
    scheduler: str | None,
    force: bool,
    as_json: bool,
    quiet: bool,
    **flags: Any,
) -> int:
    """Tune C in the loop u = C (r - y), for the best load rejection at a given robustness.

    A PLANT is an expression in s, a bundled model or a file. A TOML problem file, or an earlier
    design.json, can state any loop and any specs.
    """
    from pyhifoo.cli.run import Run
    from pyhifoo.cli.tuning_request import make_tuning_request

    run = Run(make_tuning_request(sources, flags), invocation, out, force)
    return run.execute(scheduler, as_json=as_json, quiet=quiet)
