"""The commands that work on counts and fits. Each imports only what it needs."""

from argparse import Namespace
from dataclasses import asdict
from typing import TYPE_CHECKING

from .._algebra.errors import LindbladError
from .._core.base.notices import listed, warn
from .outcome import DRIFT, Learned, Outcome, progress

if TYPE_CHECKING:
    from .._core.data import ShadowData

_TABLE_OPTIONS = "unit dt shots reverse_bits invert_bits sheet prep basis echoes osc_freq"


def demo(arguments: Namespace) -> Outcome:
    """Learn a simulated three-qubit device, then predict, explain and improve a circuit."""
    from . import demo as example
    from . import terminal

    example.check_folder(arguments.output)
    story = example.run(arguments.seed, progress(arguments))
    more = story.record() | {"output": str(arguments.output)}
    outcome = terminal.verdict(story.device, 0, story.text(), more)
    try:
        example.save(arguments.output, story)
    except LindbladError as error:
        return outcome.unsaved(error)
    outcome.text += f" The model, its report, the counts and the circuit are in {arguments.output}"
    return outcome


def plan(arguments: Namespace) -> Outcome:
    """Find the delays, settings and shots for a target accuracy."""
    from .._design import planning
    from .._tools.results import Results
    from .._views.saved_runs import load_run

    _check_edges(arguments.edges)
    pilot = Results.of(load_run(arguments.pilot)).fit if arguments.pilot else None
    if pilot is None and arguments.qubits is None:
        raise LindbladError("Give --qubits, or a fit with --pilot.")
    qubits = pilot.physical_qubits if pilot and arguments.qubits is None else arguments.qubits
    others = {"command", "function", "default", "json", "quiet", "qubits", "pilot"}
    options = {name: value for name, value in vars(arguments).items() if name not in others}
    found = planning.plan(qubits, model=pilot, progress=progress(arguments), **options)
    return Outcome(str(found), asdict(found) | {"total_shots": found.total_shots})


def learn(arguments: Namespace) -> Outcome:
    """Learn a generator from counts, or a device model from those of a device run."""
    from . import files, terminal

    _check_edges(arguments.edges)
    output = arguments.output
    files.check_output(output, [*arguments.files, arguments.layer], files.kind_of(output))
    data = files.read_merged(arguments.files, arguments.physical_qubits, **_table(arguments))
    whole_device = data.layers and data.layer is None
    learned = _learn_device(data, arguments) if whole_device else _learn_fit(data, arguments)
    failure = None
    try:
        if output:
            files.save_results(learned, output)
    except LindbladError as error:
        failure = error
    text = terminal.fit_text(learned, data, arguments.all or failure is not None)
    outcome = terminal.verdict(
        learned, arguments.bad_share, text, terminal.result_records(learned, data)
    )
    return outcome.unsaved(failure) if failure else outcome


def _learn_fit(data: "ShadowData", arguments: Namespace) -> Learned:
    from .._algebra.regions import SearchSpace
    from .._estimators import learning

    space = SearchSpace.named(
        data.physical_qubits, arguments.locality, arguments.hamiltonian_locality, arguments.edges
    )
    return learning.learn(
        data,
        space.locality,
        space.edges,
        arguments.method,
        hamiltonian_locality=space.hamiltonian_locality,
        false_discovery=arguments.false_discovery,
        progress=progress(arguments),
        slow_noise=not arguments.no_slow_noise,
    )


def _learn_device(data: "ShadowData", arguments: Namespace) -> Learned:
    from .._device.model import DeviceModel

    for name in ("locality", "hamiltonian_locality", "method", "false_discovery"):
        if getattr(arguments, name) != arguments.default(name):
            raise LindbladError(
                f"--{name.replace('_', '-')} is for a single fit, and these are the counts of a "
                "whole device; drop it."
            )
    return DeviceModel.learn(
        data,
        edges="coupling_map" if arguments.edges is None else arguments.edges,
        slow_noise=not arguments.no_slow_noise,
        progress=progress(arguments),
    )


def report(arguments: Namespace) -> Outcome:
    """Write a fit or a device model as one HTML page; several, or a folder, show their trends."""
    from .._core.base.storage import atomic_write
    from .._views.html.report import Report
    from .._views.saved_runs import file_labels, load_run, run_files
    from . import files, terminal

    paths = run_files(arguments.fits)
    runs = [load_run(path) for path in paths]
    page = Report.of(runs, file_labels(paths))
    learned, last = runs[page.last], paths[page.last]
    folder = arguments.fits[0] if paths != arguments.fits and len(arguments.fits) == 1 else None
    output = arguments.output or (folder / "report.html" if folder else last.with_suffix(".html"))
    files.check_output(output, [*paths, arguments.data], "page")
    if arguments.data:
        data = files.read_counts(arguments.data, arguments.physical_qubits, **_table(arguments))
        try:
            page = page.with_counts(data)
        except LindbladError as error:
            raise LindbladError(f"{arguments.data} against {last}: {error}") from None
    html = page.html(arguments.title or (None if page.atlas.results.is_device else last.name))
    with atomic_write(output) as stream:
        stream.write(html.encode(errors="replace"))
    more = {"output": str(output), "attention": [item.to_record() for item in page.attention]}
    text = f"Wrote {output}; fit quality {learned.quality}"
    return terminal.verdict(learned, arguments.bad_share, text, more)


def compare(arguments: Namespace) -> Outcome:
    """List what changed significantly between two fits, or two device models."""
    from .._tools import changes
    from .._tools.results import Results
    from .._views.saved_runs import load_run, run_files
    from . import terminal

    paths = {"before": arguments.before, "after": arguments.after}
    runs = {name: load_run(run_files([path])[-1]) for name, path in paths.items()}
    before, after = map(Results.of, runs.values())
    found = changes.differences(before, after, arguments.false_alarm)
    if lone := sorted(set(before.qubits) ^ set(after.qubits)):
        warn(f"Qubits {listed(lone)} are in only one of the fits, and were not compared.")
    lines = [terminal.changes_text(found, after.layer or before.layer, arguments.all)]
    if newly_bad := list(changes.newly_bad(before, after)):
        lines.append(f"warning: qubits {listed(newly_bad)} were sound, and have newly gone bad")
    lines += [
        f"warning: the quality of {paths[name]} is bad, which can hide a change"
        for name, learned in runs.items()
        if learned.quality == "bad"
    ]
    record: dict[str, object] = {
        "changes": terminal.change_records(found, before.is_device or after.is_device),
        "quality": {name: learned.quality for name, learned in runs.items()},
        "newly_bad": newly_bad,
    }
    code = max(
        terminal.verdict(learned, arguments.bad_share, "", {}).code for learned in runs.values()
    )
    return Outcome("\n".join(lines), record, DRIFT if found else code)


def _table(arguments: Namespace) -> dict[str, object]:
    """The options for reading a table."""
    from .files import read_circuit

    options = {name: getattr(arguments, name) for name in _TABLE_OPTIONS.split()}
    options["layer"] = read_circuit(arguments.layer) if arguments.layer else None
    select = dict(arguments.select or ())
    if len(select) < len(set(arguments.select or ())):
        raise LindbladError("--select gives two values for one column; read one at a time.")
    return options | {"select": select or None}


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
