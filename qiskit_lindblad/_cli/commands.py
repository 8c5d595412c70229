"""What each subcommand does. Each imports only what it needs."""

from argparse import Namespace
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._algebra.errors import LindbladError
from .._core.base.notices import listed, warn

if TYPE_CHECKING:
    from .._core.fit import LindbladFit

BAD_INPUT, BAD_FIT, DRIFT = 2, 3, 4
_TABLE_OPTIONS = "unit dt shots reverse_bits invert_bits sheet prep basis echoes osc_freq"


@dataclass
class Outcome:
    """What a command prints for people and for programs, and its exit code."""

    text: str
    record: dict[str, Any]
    code: int = 0

    def unsaved(self, error: LindbladError) -> "Outcome":
        """The same results, with the failure to save them."""
        return Outcome(self.text, self.record | {"error": str(error)}, BAD_INPUT)


def demo(arguments: Namespace) -> Outcome:
    """Learn a simulated three-qubit device, and compare with the truth."""
    from . import demo as example

    example.check_folder(arguments.output)
    fit, data = example.run(arguments.seed, _progress(arguments))
    rows = example.beside_truth(fit)
    record, code = _verdict(fit, 0)
    record |= {"results": rows, "output": str(arguments.output)}
    outcome = Outcome(f"{example.table(rows)}\n\nFit quality: {fit.quality}.", record, code)
    try:
        example.save(arguments.output, fit, data)
    except LindbladError as error:
        return outcome.unsaved(error)
    outcome.text += f" The figures, the counts and the fit are in {arguments.output}"
    return outcome


def plan(arguments: Namespace) -> Outcome:
    """Find the delays, settings and shots for a target accuracy."""
    from .._core.fit import LindbladFit
    from .._design import planning

    _check_edges(arguments.edges)
    pilot = LindbladFit.load(arguments.pilot) if arguments.pilot else None
    if pilot is None and arguments.qubits is None:
        raise LindbladError("Give --qubits, or a fit with --pilot.")
    qubits = pilot.physical_qubits if pilot and arguments.qubits is None else arguments.qubits
    others = {"command", "function", "json", "quiet", "qubits", "pilot"}
    options = {name: value for name, value in vars(arguments).items() if name not in others}
    found = planning.plan(qubits, model=pilot, progress=_progress(arguments), **options)
    return Outcome(str(found), asdict(found) | {"total_shots": found.total_shots})


def learn(arguments: Namespace) -> Outcome:
    """Learn a generator from counts."""
    from .._algebra.regions import SearchSpace
    from .._core.results.summary import in_summary, records, rows_of
    from .._tools import learning
    from . import files, terminal

    _check_edges(arguments.edges)
    files.check_output(
        arguments.output, [*arguments.files, arguments.layer], files.kind_of(arguments.output)
    )
    data = files.read_merged(arguments.files, arguments.physical_qubits, **_table(arguments))
    space = SearchSpace.named(
        data.physical_qubits, arguments.locality, arguments.hamiltonian_locality, arguments.edges
    )
    options: dict[str, Any] = {"slow_noise": False} if arguments.no_slow_noise else {}
    fit = learning.learn(
        data,
        space.locality,
        space.edges,
        arguments.method,
        hamiltonian_locality=space.hamiltonian_locality,
        false_discovery=arguments.false_discovery,
        progress=_progress(arguments),
        **options,
    )
    failure = None
    try:
        if arguments.output:
            files.save_results(fit, arguments.output)
    except LindbladError as error:
        failure = error
    record, code = _verdict(fit, arguments.bad_share)
    record |= {
        "results": records(in_summary(rows_of(fit))),
        "terms": fit.to_dataframe().to_dict("records"),
        "shots": float(data.shots.sum()),
        "layer": None if data.layer is None else data.layer.to_header(),
    }
    text = terminal.fit_text(fit, data, arguments.all or failure is not None)
    return Outcome(text, record, code).unsaved(failure) if failure else Outcome(text, record, code)


def report(arguments: Namespace) -> Outcome:
    """Write a fit as one HTML page; several fits show their trends."""
    from .._core.base.storage import atomic_write
    from .._core.data import aligned
    from .._core.fit import LindbladFit
    from .._views.content.trends import in_order
    from .._views.html.report import page
    from . import files

    fits = [LindbladFit.load(path) for path in arguments.fits]
    ordered, paths = in_order(fits, list(map(str, arguments.fits)))
    fit, last = ordered[-1], Path(paths[-1])
    output = arguments.output or last.with_suffix(".html")
    files.check_output(output, [*arguments.fits, arguments.data], "page")
    data = None
    if arguments.data:
        data = files.read_counts(arguments.data, arguments.physical_qubits, **_table(arguments))
        try:
            data = aligned(data, fit.physical_qubits, str(last))
        except LindbladError as error:
            raise LindbladError(f"{arguments.data}: {error}") from None
    html = page(fits, arguments.title or last.name, data, labels=_labels(arguments.fits))
    with atomic_write(output) as stream:
        stream.write(html.encode(errors="replace"))
    record, code = _verdict(fit, arguments.bad_share)
    text = f"Wrote {output}; fit quality {fit.quality}"
    return Outcome(text, record | {"output": str(output)}, code)


def compare(arguments: Namespace) -> Outcome:
    """List what changed significantly between two fits."""
    from .._core.fit import LindbladFit
    from .._tools.changes import compare as changed
    from .._views.content.effects import step_of
    from . import terminal

    paths = {"before": arguments.before, "after": arguments.after}
    fits = {name: LindbladFit.load(path) for name, path in paths.items()}
    changes = changed(fits["before"], fits["after"], arguments.false_alarm).to_dict("records")
    if lone := sorted(set(fits["before"].physical_qubits) ^ set(fits["after"].physical_qubits)):
        warn(f"Qubits {listed(lone)} are in only one of the fits, and were not compared.")
    step = step_of(fits["after"]) or step_of(fits["before"])
    lines = [terminal.changes_text(changes, step, arguments.all)]
    lines += [
        f"warning: the quality of {paths[name]} is bad, which can hide a change"
        for name, fit in fits.items()
        if fit.quality == "bad"
    ]
    record = {"changes": changes, "quality": {name: fit.quality for name, fit in fits.items()}}
    code = max(_verdict(fit, arguments.bad_share)[1] for fit in fits.values())
    return Outcome("\n".join(lines), record, DRIFT if changes else code)


def _progress(arguments: Namespace) -> bool | None:
    return False if arguments.quiet else None


def _table(arguments: Namespace) -> dict[str, Any]:
    """The options for reading a table."""
    from .circuit_files import read_circuit

    options = {name: getattr(arguments, name) for name in _TABLE_OPTIONS.split()}
    options["layer"] = read_circuit(arguments.layer) if arguments.layer else None
    select = dict(arguments.select or ())
    if len(select) < len(set(arguments.select or ())):
        raise LindbladError("--select gives two values for one column; read one at a time.")
    return options | {"select": select or None}


def _labels(paths: list[Path]) -> list[str]:
    """The files' names, or their paths where names repeat."""
    names = [path.name for path in paths]
    return names if len(set(names)) == len(names) else list(map(str, paths))


def _check_edges(edges: list[list[int]] | None) -> None:
    """An edge of one qubit couples nothing, and mostly is a comma typed for a hyphen."""
    single = [edge[0] for edge in edges or () if len(edge) == 1]
    if len(single) > 1 and len(single) == len(edges or ()):
        raise LindbladError(
            f"--edges {','.join(map(str, single))} lists single qubits, and no edge. Join the "
            f"qubits of an edge with a hyphen, as in --edges {single[0]}-{single[1]}, or allow no "
            "coupling with --edges none."
        )
    if single:
        warn(
            f"--edges lists {listed(single)} as single qubits, which couples them to nothing; an "
            "edge joins its qubits with a hyphen, as in 0-1."
        )


def _verdict(fit: "LindbladFit", share: float) -> tuple[dict[str, Any], int]:
    """What every command says of a fit, and whether more than ``share`` of its qubits are bad."""
    from .terminal import bad_qubits, readout_rows

    bad, readout = bad_qubits(fit), readout_rows(fit)
    half = len(readout) // 2
    record = {
        "quality": fit.quality,
        "method": fit.method,
        "warnings": fit.warnings,
        "findings": [asdict(finding) for finding in fit.findings],
        "bad_qubits": bad,
        "readout": [
            {
                "qubit": up.qubits[0],
                "readout_error": [up.value, down.value],
                "stderr": [up.stderr, down.stderr],
            }
            for up, down in zip(readout[:half], readout[half:], strict=True)
        ],
    }
    return record, BAD_FIT if len(bad) > share * len(fit.physical_qubits) + 1e-9 else 0
