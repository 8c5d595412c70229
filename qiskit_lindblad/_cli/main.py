"""The ``qiskit-lindblad`` command: its arguments, its two forms of output and its exit codes."""

import argparse
import json
import math
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

from .. import __version__
from .._algebra.errors import LindbladError
from . import commands, device_commands
from .outcome import BAD_INPUT, Outcome

INTERRUPTED = 130
JSON_VERSION = 1
_EXIT_CODES = (
    "exit codes: 0 success; 2 bad input, or a result that could not be saved; 3 more qubits are "
    "bad than --bad-share allows; 4 compare found a change; 5 collect --no-wait found the run "
    "still queued; 1 an internal error"
)
_PLAIN = str.maketrans({"±": "+/-", "µ": "u", "–": "-", "×": "x"})


def _qubits(text: str) -> list[int]:
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a list of qubits such as 0,1,2"
        ) from None


def _edges(text: str) -> list[list[int]]:
    parts = [] if text.strip().lower() == "none" else text.split(",")
    try:
        return [[int(q) for q in re.split("[-–]", part)] for part in parts if part.strip()]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a list of edges such as 0-1,1-2"
        ) from None


def _share(text: str) -> float:
    try:
        share = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        share = math.nan
    if not 0 <= share <= 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a share such as 0.05 or 5%")
    return share


def _selection(text: str) -> tuple[str, str]:
    column, equals, value = text.partition("=")
    if not column or not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not a column and a value, such as qubit=3")
    return column, value


def _add_table_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading a table of counts").add_argument
    add("--physical-qubits", type=_qubits, help="names for its qubits, rightmost first")
    add("--prep", help="of every row, where it has no such column: 1 for T1, + for Ramsey")
    add("--basis", help="likewise: Z for T1, X or Y for Ramsey")
    add("--echoes", help="likewise: the number of echo pulses")
    add("--osc-freq", type=float, metavar="HZ", help="likewise: a Ramsey's artificial frequency")
    add("--layer", type=Path, metavar="FILE", help="the gates that it repeats: OpenQASM or QPY")
    add("--unit", help="of a delay column that names none: s, ms, us, ns, ps, dt or layers")
    add("--dt", type=float, help="the seconds in one dt")
    add("--shots", type=int, help="of each circuit, where the table holds frequencies")
    add("--reverse-bits", action="store_true", help="its outcomes have qubit 0 leftmost")
    add("--invert-bits", action="store_true", help="its outcomes have 0 and 1 swapped")
    add("--sheet", help="of a workbook with several tables")
    add(
        "--select", type=_selection, action="append", metavar="COLUMN=VALUE", help="only these rows"
    )


def _command(
    subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]",
    function: Callable[[argparse.Namespace], Outcome],
    structure: bool = False,
    verdict: bool = False,
    table: bool = False,
) -> Callable[..., object]:
    """Add a command with the groups of options that it shares, and return its ``add_argument``."""
    summary = function.__doc__
    sub = subparsers.add_parser(
        function.__name__, help=summary, description=summary, epilog=_EXIT_CODES
    )
    sub.set_defaults(function=function, default=sub.get_default)
    sub.add_argument("--json", action="store_true", help="print one JSON object")
    sub.add_argument("--quiet", action="store_true", help="show no progress")
    if structure:
        sub.add_argument("--locality", type=int, help="most qubits in a term (default 2)")
        sub.add_argument("--hamiltonian-locality", type=int, help="a higher locality for H")
        sub.add_argument(
            "--edges", type=_edges, help="such as 0-1,1-2, or none (default: search all)"
        )
    if verdict:
        sub.add_argument(
            "--bad-share",
            type=_share,
            default=0.0,
            metavar="SHARE",
            help="of bad qubits to tolerate before exit code 3, such as 5%% (default 0)",
        )
    if table:
        _add_table_options(sub)
    return sub.add_argument


def _add_device_commands(command: Callable[..., Callable[..., object]]) -> None:
    runs = Path("lindblad-runs")
    add = run = command(device_commands.run, verdict=True)
    add("--backend", required=True, help="of a saved IBM account, or such as fake_manila")
    add("--qubits", type=_qubits, help="such as 0,1,2 (default: all that are usable)")
    add("--device-time", type=float, default=360, metavar="SECONDS", help="default 360")
    add("-y", "--yes", action="store_true", help="spend the device time without asking")
    add("-o", "--output", type=Path, default=runs, help=f"folder of runs (default {runs})")
    add("--seed", type=int, help="fixes the circuits, and a fake backend's counts")
    add("--no-wait", action="store_true", help="send the jobs, and leave them to collect")

    add = collect = command(device_commands.collect, verdict=True)
    add("folder", nargs="?", type=Path, default=runs, help="of the run, or of all runs")
    add("--jobs", type=lambda text: text.split(","), help="ids, for a run that left no folder")
    add("--no-wait", action="store_true", help="exit with 5 if a job is still queued")
    for add in (run, collect):
        add("--account", help="the name of a saved account (default: the default one)")
        add("--instance", help="of that account")

    add = command(device_commands.budget)
    add("model", type=Path, metavar="MODEL", help="a saved device model")
    add("circuit", type=Path, metavar="CIRCUIT", help="OpenQASM or QPY, transpiled for the device")
    add("--observable", help="such as Z0Z1, for its bias (default: the state's infidelity)")
    add("--transpile", action="store_true", help="transpile the circuit first")
    add("--all", action="store_true", help="print every row, and not the sums by source")


def _parser() -> argparse.ArgumentParser:
    about = "Learn what qubits do while they wait, and while gates run."
    parser = argparse.ArgumentParser("qiskit-lindblad", description=about, epilog=_EXIT_CODES)
    parser.add_argument("--version", action="version", version=__version__)
    command = partial(_command, parser.add_subparsers(dest="command", required=True))

    add = command(commands.demo)
    add("-o", "--output", type=Path, default=Path("lindblad-demo"), help="folder for the results")
    add("--seed", type=int, default=1)

    _add_device_commands(command)

    add = command(commands.plan, structure=True)
    add("--qubits", type=int, help="how many (default: the pilot's)")
    add("--accuracy", type=float, required=True, help="target for every coefficient, in 1/s")
    add("--delta", type=float, default=0.05, help="chance of missing it (default 0.05)")
    add("--criterion", choices=("max", "rms"), default="max", help="the error that must meet it")
    add("--pilot", type=Path, help="a saved fit, in place of the rough rates")
    add("--t1", type=float, default=150e-6, help="seconds (default 150e-6)")
    add("--t2", type=float, default=100e-6, help="seconds (default 100e-6)")
    add("--zz", type=float, default=30e3, help="Hz (default 30e3)")
    add("--readout-error", type=float, help="default 0.02")
    add("--max-delay", type=float, help="seconds (default: the best)")
    add("--echo-share", type=_share, metavar="SHARE", help="of the time (default: the best)")

    add = command(commands.learn, structure=True, verdict=True, table=True)
    add(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="CSV, a workbook or saved ShadowData, or - for standard input; several merge",
    )
    add("-o", "--output", type=Path, help="save the fit here; as .csv or .tsv, only its table")
    add("--method", choices=("auto", "likelihood", "derivative"), default="auto")
    add("--false-discovery", type=float, default=0.02, help="default 0.02")
    add("--no-slow-noise", action="store_true", help="fit a Lindbladian alone")
    add("--all", action="store_true", help="print every row, also for a large device")

    add = command(commands.report, verdict=True, table=True)
    add(
        "fits",
        nargs="+",
        type=Path,
        metavar="FIT",
        help="saved fits or models, or a folder of runs",
    )
    add("-o", "--output", type=Path, help="the page (default: the last FIT with .html)")
    add("--data", type=Path, help="its counts, to plot them against the model")
    add("--title", help="default: the name of the last FIT")

    add = command(commands.compare, verdict=True)
    add("before", type=Path, metavar="BEFORE", help="a saved fit or model")
    add("after", type=Path, metavar="AFTER", help="a later one")
    add("--false-alarm", type=float, default=0.01, help="default 0.01")
    add("--all", action="store_true", help="print every change, however many")
    return parser


def _finite(value: object) -> object:
    """Replace what strict JSON cannot hold by null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def _notices() -> Iterator[list[str]]:
    """Print warnings as they come, as plain lines, and keep them."""
    seen: list[str] = []
    original = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **rest: Any) -> None:
        if not issubclass(category, UserWarning):
            original(message, category, *place, **rest)
        elif str(message) not in seen:
            seen.append(str(message))
            _print(f"qiskit-lindblad: warning: {message}", sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield seen


def _print(text: str, stream: IO[str]) -> None:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        text = text.translate(_PLAIN).encode(encoding, "replace").decode(encoding)
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _is_standard_output(path: Path | None) -> bool:
    try:
        return path is not None and os.path.samestat(path.stat(), os.fstat(sys.stdout.fileno()))
    except (OSError, ValueError):
        return False


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit code."""
    arguments = _parser().parse_args(argv)
    output = getattr(arguments, "output", None)
    taken = _is_standard_output(output) and str(output) != os.devnull
    with _notices() as notices:
        try:
            outcome = arguments.function(arguments)
        except LindbladError as error:
            outcome = Outcome("", {"error": str(error)}, BAD_INPUT)
        except KeyboardInterrupt:
            return INTERRUPTED
    text = outcome.text
    if arguments.json:
        text = json.dumps(_finite({"version": JSON_VERSION, **outcome.record, "notices": notices}))
    if text:
        _print(text, sys.stderr if taken else sys.stdout)
    if "error" in outcome.record:
        _print(f"qiskit-lindblad: error: {outcome.record['error']}", sys.stderr)
    return outcome.code
