"""What all commands share: the common options, exit codes and progress."""

import atexit
import contextlib
import dataclasses
import functools
import gc
import json
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from ecojax.cli.figures import FIGURES, Drawing, figure_options
from ecojax.core import progress
from ecojax.core.errors import InputError
from ecojax.core.options import in_a_command
from ecojax.core.storage import new_file, require_free
from ecojax.core.version import __version__


class BadInput(click.ClickException):
    exit_code = 2


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    click.echo(f"Warning: {message}", err=True)


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        warnings.showwarning = _show_warning
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                # Windows would give a pipe its local code page, which has no Greek.
                stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="backslashreplace")
        # Importing JAX and tracing make many objects and little garbage. Collecting less often saves seconds.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
        try:
            with in_a_command(lambda: self._flags(context)):
                return super().invoke(context)
        except InputError as error:
            raise BadInput(str(error)) from None

    def _flags(self, context: click.Context) -> list[str]:
        command = self.commands.get(context.invoked_subcommand or "")
        return [flag for option in (command.params if command else ()) for flag in option.opts]

    def list_commands(self, context: click.Context) -> list[str]:
        return list(self.commands)


@click.group(cls=_Commands, context_settings=dict(help_option_names=["-h", "--help"], max_content_width=100))
@click.version_option(__version__, prog_name="ecojax")
def main() -> None:
    """Simulate, optimise and check ecological and eco-epidemiological models.

    TARGET is a scenario (see `ecojax list`) or a model file (see `ecojax new`).
    Exit codes: 0 done; 1 it ran and the answer is no; 2 bad input.
    """


@dataclasses.dataclass
class Answer:
    """What a command found.

    Attributes:
        data: the JSON object.
        show: prints it for a person.
        result: what `--out` asks for a figure (`plot`) or a table (`to_pandas`).
        failure: why the answer is no, if it is.
        files: what else to write, each with the function that writes it to a scratch path.
    """

    data: Mapping[str, Any]
    show: Callable[[], None]
    result: Any = None
    failure: str = ""
    files: Mapping[Path, Callable[[Path], None]] = dataclasses.field(default_factory=dict)


def require_output(option: str, path: Path | None, kinds: Sequence[str], force: bool) -> None:
    if path is None:
        return
    if path.suffix.lower() not in kinds:
        raise InputError(f"{option} {path}: the name must end in {', '.join(kinds)}.")
    require_free(path, force)


def verb(*kinds: str, choices: str = "show log size") -> Callable[[Callable[..., Answer]], click.Command]:
    """A command on a TARGET, from a function `(problem, **options) -> Answer`. `--out` takes these kinds of file.

    `choices` are the options of its figure. A function with an option `courses` is given them too, as `drawing`.
    """
    kinds = (*kinds, ".json")

    def decorate(function: Callable[..., Answer]) -> click.Command:
        @functools.wraps(function)
        def run(
            target: str,
            changes: Sequence[str],
            as_json: bool,
            out: Sequence[Path],
            force: bool,
            **options: Any,
        ) -> None:
            for path in out:
                require_output("--out", path, kinds, force)
            require_output("--courses", options.get("courses"), FIGURES, force)
            drawing = Drawing.taken_from(options)
            if any(drawing) and not (options.get("courses") or any(path.suffix.lower() in FIGURES for path in out)):
                raise InputError("--show, --log and --size shape a figure. Ask for one, as in --out figure.pdf.")
            options |= dict(drawing=drawing) if "courses" in options else {}
            with working(f"{function.__name__} {target}"):
                answer = function(load_target(target, changes), **options)
            answer.files = {**{path: functools.partial(_write, answer, drawing) for path in out}, **answer.files}
            finish(answer, as_json, force)

        if ".pdf" in kinds:
            figure_options(*choices.split())(run)
        help_out = f"Write a file ({', '.join(kinds)}). Repeat for several."
        with_out = click.option("--out", multiple=True, type=click.Path(path_type=Path), help=help_out)(
            force_option(run)
        )
        return main.command()(on_target(with_out))

    return decorate


json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
force_option = click.option("--force", is_flag=True, help="Replace files that exist.")
average_option = click.option(
    "--average", type=float, metavar="PERIOD", help="Use the model's mean over this time, not its seasons."
)


def on_target(function: Callable[..., Any]) -> Callable[..., Any]:
    help_set = "Change a parameter, an initial value or the horizon, or hold a control constant. Repeats."
    function = click.option("--set", "changes", multiple=True, metavar="NAME=VALUE", help=help_set)(
        json_option(function)
    )
    return click.argument("target")(function)


def finish(answer: Answer, as_json: bool, force: bool = False) -> None:
    if as_json:
        click.echo(to_json(answer.data))
    else:
        answer.show()
    for path, write in answer.files.items():
        with new_file(path, force) as scratch:
            write(scratch)
        click.echo(f"Wrote {path}", err=True)
    if answer.failure:
        if as_json:
            click.echo(answer.failure, err=True)
        sys.exit(1)


def _write(answer: Answer, drawing: Drawing, path: Path) -> None:
    kind = path.suffix.lower()
    if kind in FIGURES:
        answer.result.plot(*drawing.names, **drawing.options).savefig(path)
    elif kind == ".json":
        path.write_text(to_json(answer.data), encoding="utf-8")
    else:
        getattr(answer.result, {".csv": "to_csv", ".tex": "to_latex", ".toml": "to_toml", ".fit": "save"}[kind])(path)


def to_json(data: Any) -> str:
    """Strict JSON: what is not a finite number becomes null, and a complex number [real, imaginary]."""

    def plain(value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if hasattr(value, "keys"):
            return {key: plain(value[key]) for key in value}
        if isinstance(value, complex):
            value = [value.real, value.imag]
        if isinstance(value, list | tuple):
            return [plain(entry) for entry in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(data), allow_nan=False)


def assignments(option: str, texts: Sequence[str], form: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise InputError(f"{option} takes {form}, not '{text}'.")
        if name in pairs:
            raise InputError(f"{option} names '{name}' twice.")
        pairs[name] = value
    return pairs


def numbers(place: str, text: str) -> Any:
    """One number, or the pair LO:HI. Each may be a constant expression."""
    from ecojax.core.errors import located
    from ecojax.expressions.parser import parse

    with located(place):
        values = [float(part) if part.strip() in ("inf", "-inf") else parse(part) for part in text.split(":")]
    return values[0] if len(values) == 1 else tuple(values)


def changes_in(texts: Sequence[str]) -> dict[str, Any]:
    return {k: numbers(f"--set {k}", v) for k, v in assignments("--set", texts, "NAME=VALUE").items()}


def load_target(target: str, changes: Sequence[str]) -> Any:
    from ecojax.catalogue import is_file, load
    from ecojax.core.problem import revised

    problem = load(target)
    title = problem.title or (Path(target).name if is_file(target) else target)
    return revised(problem, title=title).replace(**changes_in(changes))


@contextlib.contextmanager
def working(what: str) -> Iterator[None]:
    """A line that says how far the work has come, on a terminal; and nothing in a pipe."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.text import Text

    with (
        Console(stderr=True).status(Text(what)) as status,
        progress.reported_to(lambda line: status.update(Text(f"{what}: {line}" if line else what))),
    ):
        yield
