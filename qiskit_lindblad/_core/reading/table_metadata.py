"""What a table says of all its rows: the qubits' names, the layers and the run."""

import json
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field

from ..._algebra.errors import LindbladError, check_version
from ..._algebra.regions import qubit_list
from ..base.notices import listed, warn
from ..base.provenance import RunInfo
from ..layers.layer import Layer
from .table_header import METADATA, tidy
from .table_rows import TableRows

VERSION = 3
_PLAIN_VERSION = 2  # that of a table which needs nothing newer, so that older releases read it
IDLE = "idle"
_TAG = re.compile(r"layer-[\da-f]{8}")


@dataclass
class About:
    """What a table says of all its rows.

    Attributes:
        layers: None stands for waiting. With several, each row has the tag of its own.
    """

    physical_qubits: tuple[int, ...] | None = None
    layers: tuple[Layer | None, ...] = (None,)
    run: RunInfo = field(default_factory=RunInfo)

    def text(self, plain: bool) -> str:
        """The cell that holds it. Unless all circuits are ``plain``, older releases refuse it."""
        headers = [layer and layer.to_header() for layer in self.layers]
        record = {
            "physical_qubits": self.physical_qubits,
            "layer" if len(headers) == 1 else "layers": headers if headers[1:] else headers[0],
            "run": self.run.to_header(),
        }
        known = {key: value for key, value in record.items() if value}
        if plain and not known:
            return ""
        version = _PLAIN_VERSION if plain else VERSION
        return json.dumps({"version": version, **known}, separators=(",", ":"))

    @classmethod
    def of(cls, rows: TableRows, name: str) -> "About":
        """From a table's metadata, and its column of qubits."""
        records = [_parse(text, name) for text in _labels(rows, "metadata")] or [cls()]
        rows.check_single(name, all(len(record.layers) > 1 for record in records))
        if len({(record.physical_qubits, record.layers) for record in records}) > 1:
            raise LindbladError(
                f"{name} joins tables of different qubits or layers, which must not add up; keep "
                "them in separate files."
            )
        names, run = records[0].physical_qubits, RunInfo.merged([r.run for r in records])
        return cls(names or _marked_qubits(rows, name), records[0].layers, run)

    def names(self, given: Sequence[int] | None, name: str) -> Sequence[int] | None:
        """The physical qubits, from the caller or else from the table."""
        own = self.physical_qubits
        if given is None:
            return own
        names = qubit_list("physical_qubits", given)
        if own is not None and names != own and len(names) == len(own):
            clash = (
                f"{name} names its qubits {listed(own)}, and physical_qubits says {listed(names)}"
            )
            if any(self.layers):
                raise LindbladError(f"{clash}. Its layer is on the former; drop physical_qubits.")
            warn(f"{clash}. The latter are used.")
            self.run = RunInfo(self.run.backend, self.run.date, self.run.job_ids, self.run.timing)
        return names

    def layers_of(self, tags: Sequence[str], given: Layer | None, name: str) -> list[Layer | None]:
        """The layer of each circuit, from its tag and the layer that the caller gave."""
        own = self.layers[0]
        if given is not None and self.layers != (None,) and not _agree(self.layers, given):
            raise LindbladError(f"{name} records another layer than the one given; drop layer=.")
        if len(self.layers) > 1:
            by_tag = {tag_of(layer): layer for layer in self.layers}
            if unknown := sorted(set(tags).difference(by_tag)):
                raise LindbladError(
                    f"{name} has rows of the layer {unknown[0]!r}, which the cell under {METADATA} "
                    "does not describe; restore the table from a copy."
                )
            return [by_tag[tag] for tag in tags]
        if own is None and given is None and tags[0]:
            _check_idle(tags[0], name)
        return [own or given] * len(tags)


def tag_of(layer: Layer | None) -> str:
    """A short name for each row, which keeps different layers apart if tables are joined."""
    if layer is None:
        return IDLE
    return f"layer-{zlib.crc32(json.dumps(layer.to_header()).encode()):08x}"


def _agree(layers: tuple[Layer | None, ...], given: Layer) -> bool:
    """A circuit has no timing, so its gates alone are compared."""
    own = layers[0]
    alike = own is not None and own.operations == given.operations
    return len(layers) == 1 and (own == given or (alike and given.duration is None))


def _check_idle(tag: str, name: str) -> None:
    if _TAG.fullmatch(tag):
        raise LindbladError(
            f"{name} holds counts of a layer, but the cell under {METADATA} that describes it "
            "is gone; copy it back into any row, or give layer=."
        )
    if tag.lower() not in (IDLE, "none", "delay"):
        warn(f"{name} names the layer {tag!r}, but is read as idle qubits; give layer= (--layer).")


def _labels(rows: TableRows, role: str) -> list[str]:
    return [text for text in rows.labels.get(rows.header.index.get(role, -1), ()) if text]


def _marked_qubits(rows: TableRows, name: str) -> tuple[int, ...] | None:
    text = next(iter(_labels(rows, "qubits")), "")
    names = tuple(map(int, re.findall(r"\d+", tidy(text).removesuffix(".0"))))
    if len(set(names)) == len(names) == rows.width:
        return names
    if names:
        warn(
            f"{name} is marked as qubits {text!r}, but its labels cover {rows.width}; the "
            "mark is ignored."
        )
    return None


def _parse(text: str, name: str) -> About:
    try:
        record = json.loads(text)
        check_version(name, record["version"], VERSION)
        names, headers = record.get("physical_qubits"), record.get("layers", [record.get("layer")])
        return About(
            None if names is None else tuple(map(int, names)),
            tuple(None if header is None else Layer.from_header(header) for header in headers),
            RunInfo.from_header(record.get("run")),
        )
    except LindbladError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise LindbladError(
            f"{name}: the cell under {METADATA} is damaged ({error}); restore it from a copy."
        ) from None
