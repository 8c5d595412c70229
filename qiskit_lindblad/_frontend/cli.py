"""The ``qiskit-lindblad`` command. Each subcommand imports only what it needs."""

import argparse
import json
import math
import os
import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import __version__
from .._algebra.errors import LindbladError

if TYPE_CHECKING:
    from .._core.data import ShadowData
    from .._core.fit import LindbladFit

BAD_INPUT, BAD_FIT, DRIFT, INTERRUPTED = 2, 3, 4, 130
JSON_VERSION = 1
_EXIT_CODES = (
    "exit codes: 0 success; 2 bad input; 3 a fit's quality is bad; 4 compare found a change; "
    "1 an internal error"
)


@dataclass
class Outcome:
    """What a command prints for people and for programs, and its exit code."""

    text: str
    record: dict[str, Any]
    code: int = 0


def _qubits(text: str) -> list[int]:
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a list of qubits such as 0,1,2"
        ) from None


def _edges(text: str) -> list[list[int]]:
    try:
        return [[int(q) for q in part.split("-")] for part in text.split(",") if part.strip()]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a list of edges such as 0-1,1-2"
        ) from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "qiskit-lindblad", description="Learn what qubits do while they wait.", epilog=_EXIT_CODES
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(function: Any, structure: bool = False) -> Any:
        summary = function.__doc__
        sub = commands.add_parser(
            function.__name__[1:], help=summary, description=summary, epilog=_EXIT_CODES
        )
        sub.set_defaults(function=function)
        sub.add_argument("--json", action="store_true", help="print one JSON object")
        sub.add_argument("--quiet", action="store_true", help="show no progress")
        if structure:
            sub.add_argument("--locality", type=int, help="most qubits in a term (default 2)")
            sub.add_argument("--hamiltonian-locality", type=int, help="a higher locality for H")
            sub.add_argument("--edges", type=_edges, help="such as 0-1,1-2 (default: search all)")
        return sub.add_argument

    add = command(_demo)
    add("-o", "--output", type=Path, default=Path("lindblad-demo"), help="folder for the results")
    add("--seed", type=int, default=1)

    add = command(_plan, structure=True)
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

    add = command(_learn, structure=True)
    add(
        "files", nargs="+", type=Path, metavar="FILE", help="CSV or saved ShadowData; several merge"
    )
    add("-o", "--output", type=Path, help="save the fit here")
    add("--physical-qubits", type=_qubits, help="names for a CSV's qubits, rightmost first")
    add("--method", choices=("auto", "likelihood", "derivative"), default="auto")
    add("--false-discovery", type=float, default=0.02, help="default 0.02")

    add = command(_report)
    add("fit", type=Path, metavar="FIT", help="a saved fit")
    add("-o", "--output", type=Path, help="the page (default: FIT with .html)")
    add("--data", type=Path, help="the counts, to plot them against the model")
    add("--title", help="default: the name of FIT")

    add = command(_compare)
    add("before", type=Path, metavar="BEFORE", help="a saved fit")
    add("after", type=Path, metavar="AFTER", help="a later one")
    add("--false-alarm", type=float, default=0.01, help="default 0.01")
    return parser


def _progress(arguments: argparse.Namespace) -> bool | None:
    return False if arguments.quiet else None


def _read(path: Path, names: Sequence[int] | None = None) -> "ShadowData":
    from .._core.data import ShadowData
    from .._core.storage import open_to_read

    with open_to_read(path) as stream:
        archive = stream.read(2) == b"PK" and path.suffix.lower() not in (".xlsx", ".ods")
    return ShadowData.load(path) if archive else ShadowData.read_csv(path, names)


def _check_output(output: Path | None, inputs: Sequence[Path | None]) -> None:
    """Refuse, before any long work, an output that cannot be written or would replace an input."""
    if output is None:
        return
    if any(path and path.resolve() == output.resolve() for path in inputs):
        raise LindbladError(f"The output {output} is also an input; choose another name.")
    folder = output.resolve().parent
    if output.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise LindbladError(f"Cannot write {output}; name a file in a writable folder that exists.")


def _verdict(fit: "LindbladFit") -> tuple[dict[str, Any], int]:
    record = {"quality": fit.quality, "method": fit.method, "warnings": fit.warnings}
    return record, 0 if fit.quality == "good" else BAD_FIT


def _demo(arguments: argparse.Namespace) -> Outcome:
    """Learn a simulated three-qubit device, and compare with the truth."""
    from . import demo

    fit, rows = demo.run(arguments.output, arguments.seed, _progress(arguments))
    record, code = _verdict(fit)
    text = f"{demo.table(rows)}\nFit quality: {fit.quality}. "
    text += f"The figures, the counts and the fit are in {arguments.output}"
    return Outcome(text, record | {"results": rows, "output": str(arguments.output)}, code)


def _plan(arguments: argparse.Namespace) -> Outcome:
    """Find the delays, settings and shots for a target accuracy."""
    from .._core.fit import LindbladFit
    from .._tools.planning import plan

    pilot = LindbladFit.load(arguments.pilot) if arguments.pilot else None
    if pilot is None and arguments.qubits is None:
        raise LindbladError("Give --qubits, or a fit with --pilot.")
    qubits = pilot.physical_qubits if pilot and arguments.qubits is None else arguments.qubits
    others = {"command", "function", "json", "quiet", "qubits", "pilot"}
    options = {name: value for name, value in vars(arguments).items() if name not in others}
    found = plan(qubits, model=pilot, progress=_progress(arguments), **options)
    return Outcome(str(found), asdict(found) | {"total_shots": found.total_shots})


def _learn(arguments: argparse.Namespace) -> Outcome:
    """Learn a generator from counts."""
    from .._algebra.regions import SearchSpace
    from .._tools.learning import learn
    from .._views import ranking

    _check_output(arguments.output, arguments.files)
    first, *rest = (_read(path, arguments.physical_qubits) for path in arguments.files)
    if arguments.physical_qubits and tuple(arguments.physical_qubits) != first.physical_qubits:
        raise LindbladError(f"{arguments.files[0]} names its own qubits; drop --physical-qubits.")
    data = first.merge(*rest) if rest else first
    space = SearchSpace.named(
        data.physical_qubits, arguments.locality, arguments.hamiltonian_locality, arguments.edges
    )
    fit = learn(
        data,
        space.locality,
        space.edges,
        arguments.method,
        hamiltonian_locality=space.hamiltonian_locality,
        false_discovery=arguments.false_discovery,
        progress=_progress(arguments),
    )
    if arguments.output:
        fit.save(arguments.output)
    record, code = _verdict(fit)
    record |= {
        "results": fit.summary().to_dict("records"),
        "terms": fit.to_dataframe().to_dict("records"),
    }
    text = str(fit)
    if len(odd := ranking.unexpected(fit)):
        text += "\nunexpected terms:\n" + odd.to_string(
            index=False, max_rows=30, float_format="{:.4g}".format
        )
    return Outcome(text, record, code)


def _report(arguments: argparse.Namespace) -> Outcome:
    """Write a fit as one HTML page."""
    from .._core.fit import LindbladFit
    from .._core.storage import atomic_write
    from .._views.report import page

    fit = LindbladFit.load(arguments.fit)
    output = arguments.output or arguments.fit.with_suffix(".html")
    _check_output(output, [arguments.fit, arguments.data])
    data = _read(arguments.data) if arguments.data else None
    if data is not None and data.num_qubits != fit.model.num_qubits:
        raise LindbladError(
            f"{arguments.data} has {data.num_qubits} qubits and the fit {fit.model.num_qubits}; "
            "give the counts that the fit came from."
        )
    html = page(fit, arguments.title or arguments.fit.name, data)
    with atomic_write(output) as stream:
        stream.write(html.encode(errors="replace"))
    record, code = _verdict(fit)
    return Outcome(
        f"Wrote {output}; fit quality {fit.quality}", record | {"output": str(output)}, code
    )


def _compare(arguments: argparse.Namespace) -> Outcome:
    """List what changed significantly between two fits."""
    from .._core.fit import LindbladFit
    from .._tools.drift import compare

    paths = {"before": arguments.before, "after": arguments.after}
    fits = {name: LindbladFit.load(path) for name, path in paths.items()}
    changes = compare(fits["before"], fits["after"], arguments.false_alarm)
    bad = [name for name, fit in fits.items() if fit.quality == "bad"]
    lines = [
        changes.to_string(index=False, float_format="{:.4g}".format)
        if len(changes)
        else "No significant change."
    ]
    lines += [
        f"warning: the quality of {paths[name]} is bad, which can hide a change" for name in bad
    ]
    record = {
        "changes": changes.to_dict("records"),
        "quality": {k: f.quality for k, f in fits.items()},
    }
    return Outcome("\n".join(lines), record, DRIFT if len(changes) else BAD_FIT if bad else 0)


def _finite(value: Any) -> Any:
    """Replace what strict JSON cannot hold by null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit code."""
    arguments = _parser().parse_args(argv)
    try:
        outcome = arguments.function(arguments)
    except LindbladError as error:
        print(f"qiskit-lindblad: error: {error}", file=sys.stderr)
        outcome = Outcome("", {"error": str(error)}, BAD_INPUT)
    except KeyboardInterrupt:
        return INTERRUPTED
    text = outcome.text
    if arguments.json:
        text = json.dumps({"version": JSON_VERSION, **_finite(outcome.record)})
    encoding = sys.stdout.encoding or "utf-8"
    try:
        if text:
            print(text.encode(encoding, "replace").decode(encoding), flush=True)
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return outcome.code
