"""The `edgeflock` command."""

import signal
import sys
from importlib import import_module

import typer

from edgeflock.model.errors import InputError, RunError

# Each is a module that defines `command`, and imports its heavy libraries only when called.
_STUDY = (
    *("run", "check", "init", "policies", "sweep", "reproduce", "forecast", "rent", "report"),
    *("compare", "size"),
)
_LIVE = ("keys", "site", "serve", "sites", "get", "login", "purge", "export")
COMMANDS = {name: name for name in _STUDY} | {name: f"live.{name}" for name in _LIVE}


def build() -> typer.Typer:
    app = typer.Typer(
        help="Decide what a network of edge servers caches, and see what each policy earns.",
        epilog="Example: edgeflock run city --policy flock --policy ol-medc",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for name, module in COMMANDS.items():
        command = import_module(f"{__name__}.{module}").command
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def main() -> None:
    # Leaving by an exception ends the processes that a command has started.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        build()(prog_name="edgeflock")
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
