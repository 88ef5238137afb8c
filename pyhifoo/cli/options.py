"""Options that several commands share."""

import glob
import os
from collections.abc import Callable
from typing import Any

import click

PLOT_KINDS = (
    "pseudospectra",
    "convergence",
    "singular-values",
    "step",
    "specs",
    "bode",
    "nyquist",
    "family",
    "data",
)

json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print JSON instead of text, for another program."
)
force_option = click.option("--force", is_flag=True, help="Replace earlier output.")
controller_option = click.option(
    "--controller",
    metavar="FILE",
    help="Close the loop with this controller, as it states or else as u = +K y.",
)


def count_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --nmeas and --ncon, which split a performance channel off a plain system."""
    nmeas = click.option("--nmeas", type=int, metavar="P", help="Only the last P outputs are y.")
    ncon = click.option("--ncon", type=int, metavar="M", help="Only the last M inputs are u.")
    return nmeas(ncon(command))


def expand_wildcards(_context: click.Context, parameter: click.Parameter, given: Any) -> Any:
    """Expand * and ? in a command's files, which the shells of Windows leave to the program."""
    if parameter.nargs != 1:
        return tuple(path for word in given for path in _matches(word))
    first, *others = _matches(given)
    if others:
        raise click.UsageError(f"{given} matches {len(others) + 1} files; expected one")
    return first


def _matches(word: str) -> list[str]:
    if os.path.exists(word) or not {"*", "?"} & set(word):
        return [word]
    return sorted(glob.glob(os.path.expanduser(word).replace("[", "[[]"))) or [word]
