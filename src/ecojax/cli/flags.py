"""The library's messages name Python's arguments. A command names its own flags."""

import re

import click

# Each is used if the command has the flag that it brings in.
_PHRASES = {
    "max_iterations": "--max-iterations",
    "choice of optimizer": "choice of --optimizer",
    "set intervals": "set --intervals",
    "loosen the tolerance": "loosen --tolerance",
    "give a guess or more starts": "give more --starts",
    "more starts": "more --starts",
    "give more cells": "give more with --set cells=N",
    "stiff=False or a solver, are under jit or vmap or": "--not-stiff or",
    "stiff=True": "--stiff",
    "overwrite=True": "--force",
    ", or remove it first": ", or pass --force",
    "design='saltelli'": "--design saltelli",
    "samples must": "--samples must",
    "samples counts": "--samples counts",
    "among its outputs": "among its --outputs",
    "With optimize": "With --optimize",
    "controls or gradient": "--gradient",
    "was observed (STATE=COLUMN)": "was observed (--observe STATE=COLUMN)",
    "An origin": "--origin",
    "A unit": "--unit",
    "R0 cannot be the axis": "--axis R0 cannot be drawn",
}
_FOR_PYTHON_ALONE = (
    " See .ecojax.failures().",
    " See the output disease_free.",
    " For figures and tables, open it with ecojax.open_sweep.",
    ", or replace(horizon=VALUE)",
    " on the command line, or horizon=VALUE in Python",
    " on the command line, average=PERIOD in Python",
    " sweep(problem.replace(horizon=T), dict(horizon=[...]), optimize=True), or",
    " or dict(K=(1, 10))",
    ", or pass ecojax.Claims",
    " (or a guess)",
    ", giving each answer as the next guess",
    " or jax.vmap",
    ", or for a solve under jit or vmap 256 that repeat",
    " outside jit",
    " For it there are reproduction_number and growth_rate, which simulate also prints.",
)
_WITHOUT_STIFF = re.compile(r" If the model is stiff, [^.]*stiff=True\.")


def in_flags(message: str) -> str:
    context = click.get_current_context(silent=True)
    command = context and context.command
    if isinstance(command, click.Group) and context:
        command = command.commands.get(context.invoked_subcommand or "")
    flags = {flag for option in (command.params if command else ()) for flag in (*option.opts, *option.secondary_opts)}
    for words in _FOR_PYTHON_ALONE:
        message = message.replace(words, "")
    for words, flagged in _PHRASES.items():
        if flags.issuperset(re.findall(r"--[a-z-]+", flagged)):
            message = message.replace(words, flagged)
    return re.sub(
        r"^([a-z-]+)(?= must be )",
        lambda name: f"--{name[1]}" if f"--{name[1]}" in flags else name[1],
        _WITHOUT_STIFF.sub("", message),
    )


def say(result: object, err: bool = False) -> None:
    click.echo(in_flags(str(result)), err=err)
