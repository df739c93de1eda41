"""The command line: a thin layer over the functions that `adaconv` exports."""

import gc
import io
import signal
import sys
from typing import Annotated, NoReturn

import typer

from adaconv.cli import data, models
from adaconv.cli.flags import OrderedCommand, with_flags
from adaconv.cli.watchdog import INTERRUPTED, start_watchdog
from adaconv.console import plain, show_messages, stderr
from adaconv.errors import AdaconvError, needs_package
from adaconv.model.custom.importing import users_traceback
from adaconv.version import __version__

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
for _command in (
    data.dataset,
    data.inspect,
    data.merge,
    data.export,
    models.train,
    models.interpolate,
    models.evaluate,
    models.kernels,
    models.doctor,
    models.demo,
):
    app.command(cls=OrderedCommand)(with_flags(_command))


@app.callback(invoke_without_command=True)
def _root(context: typer.Context, version: Annotated[bool, typer.Option("--version")] = False) -> None:
    """Video frame interpolation via adaptive convolution."""
    if version or context.invoked_subcommand is None:
        print(f"adaconv {__version__}" if version else context.get_help())
        raise typer.Exit


def main() -> NoReturn:
    show_messages()
    gc.set_threshold(20_000)  # importing Dask or torch makes objects by the million, and no garbage
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # titles may hold what the locale cannot
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # clean up as after Ctrl-C
    start_watchdog()
    try:
        status = app(prog_name="adaconv", standalone_mode=False)
    except Exception as error:
        _explain(error)
    if status == INTERRUPTED:
        stderr.print("Interrupted. `dataset`, `merge`, `export`, `train` and `interpolate` continue when run again.")
    gc.freeze()  # spares the exit a walk over all those objects
    sys.exit(status or 0)


def _explain(error: Exception) -> NoReturn:
    """One line for a user's mistake, and their own frames for an error in their code. A fault of ours is raised."""
    if traceback := users_traceback(error):
        print(traceback, end="", file=sys.stderr)
        _fail("your own code has failed; its traceback is above")
    if isinstance(error, AdaconvError):
        _fail(str(error))
    if isinstance(error, ModuleNotFoundError) and error.name and not error.name.startswith("adaconv"):
        _fail(f"this {needs_package(error)}; installing adaconv with its dependencies brings all that it needs")
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        _fail(f"{place}{error.strerror or error}; check the path, its permissions and the free space")
    if hasattr(error, "format_message"):  # a usage error; Typer does not export their class
        _fail(f"{error.format_message().rstrip('.')}; see --help", 2)
    raise error


def _fail(message: str, status: int = 1) -> NoReturn:
    stderr.print(plain(f"error: {message}"), style="red", soft_wrap=True)
    sys.exit(status)
