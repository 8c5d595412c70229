"""The figures of an analysis. They use no pyplot state, so they are safe in its thread."""

from matplotlib.figure import Figure

from ..._core.data import ShadowData
from ..._core.fit import LindbladFit
from ..._tools.results import Device, Results
from ..content.atlas import Atlas
from .beside_published import beside_published
from .counts import data_and_model
from .device_map import device_map
from .kossakowski import kossakowski


def figures(source: LindbladFit | Device, data: ShadowData | None = None) -> dict[str, Figure]:
    """Every figure of a fit or a device model, by name. That of the counts needs the data."""
    atlas = Atlas.of(Results.of(source), whole=False)
    found = {"device_map": device_map(atlas)}
    if isinstance(source, LindbladFit):
        found["kossakowski"] = kossakowski(source)
    elif figure := beside_published(atlas):
        found["beside_published"] = figure
    if data is not None and (fit := atlas.results.fit) is not None:
        found["data_and_model"] = data_and_model(atlas, fit, data)
    return found
