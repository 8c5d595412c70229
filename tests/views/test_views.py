"""Words, graph searches, the layout, curves and figures."""

import io
import math
from itertools import combinations

import numpy as np
import pytest
from scipy.sparse import csgraph
from scipy.spatial.distance import pdist
from truth import System, dephasing, lowering, op, to_data

from qiskit_lindblad import LindbladError, ShadowData, learn
from qiskit_lindblad._algebra.regions import by_qubit, components, shells
from qiskit_lindblad._core.results import words
from qiskit_lindblad._views.content import effects, placement
from qiskit_lindblad._views.content.curves import Comparison
from qiskit_lindblad._views.figures import plots
from qiskit_lindblad._views.html.report import page


@pytest.mark.parametrize(
    ("value", "error", "unit", "text"),
    [
        (110.23e-6, 1.12e-6, "s", "110.2 ± 1.1 µs"),
        (-4021.7, 99.7, "Hz", "-4.02 ± 0.10 kHz"),
        (-0.01, 40.0, "Hz", "0 ± 40 Hz"),
        (0.0123, 0.0004, "", "1.230 ± 0.040 %"),
        (0.012, 2e-4, "rad", "12.00 ± 0.20 mrad"),
        (123456.0, None, "1/s", "123460 /s"),
        (0.0, math.inf, "Hz", "undetermined"),
        (math.nan, math.nan, "", "undetermined"),
        (math.inf, math.inf, "s", "not resolved"),
    ],
)
def test_values_are_rounded_by_their_errors(value, error, unit, text):
    assert words.quantity(value, error, unit) == text


@pytest.mark.parametrize(
    ("terms", "jumps", "expected"),
    [
        ([("XX", [0, 1], 1), ("YY", [0, 1], 1)], [], {"exchange coupling"}),
        ([("ZX", [0, 1], 1), ("Y", [1], 1)], [], {"cross-resonance drive", "stray drive"}),
        ([], [dephasing(2, [0, 1], 1)], {"dephasing", "correlated dephasing"}),
        ([], [lowering(2, 0, 1) + 1j * lowering(2, 1, 2)], {"relaxation", "collective decay"}),
        ([], [lowering(2, 0, 1) @ lowering(2, 1, 1).adjoint()], {"joint flips"}),
        ([], [lowering(2, 0, 1) @ op(2, ("Z", [1], 1))], {"state-dependent relaxation"}),
    ],
)
def test_a_process_is_named_for_what_it_is(terms, jumps, expected):
    table = System(op(2, ("Z", [0], 0), *terms), jumps).model.to_dataframe()
    assert set(map(words.physical, table["term"])) == expected


@pytest.mark.parametrize("seed", range(20))
def test_graph_searches_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    n = 25
    regions = [tuple(rng.choice(n - 2, rng.integers(1, 4), False).tolist()) for _ in range(16)]
    joined = np.zeros((n, n))
    for region in regions:
        joined[np.ix_(region, region)] = 1
    distance = csgraph.shortest_path(joined)
    start = rng.choice(n, 3, False).tolist()
    nearest = distance[start].min(axis=0)
    rings = [np.flatnonzero(nearest == d).tolist() for d in range(1, n) if d in nearest]
    assert list(shells(start, by_qubit(regions))) == [start, *rings]
    assert list(shells(start, dict(by_qubit(regions)))) == [start, *rings]
    reached = (tuple(np.flatnonzero(np.isfinite(distance[q])).tolist()) for q in start)
    assert components(start, regions) == list(dict.fromkeys(reached))


def test_the_layout_unfolds_a_lattice_and_prefers_the_grid():
    grid = {10 + q: (3.0 * (q % 8), 3.0 * (q // 8)) for q in range(48)}
    names = (*grid, 90, 91)
    pairs = [p for p in combinations(range(48), 2) if math.dist(*(grid[10 + q] for q in p)) == 3]
    points = placement.places(names, pairs, grid)  # two qubits have no place
    assert pdist(points).min() > 0.8
    assert max(math.dist(*points[list(pair)]) for pair in pairs) < 1.2
    assert placement.places((19, 10, 11), [], grid).tolist() == [[1, 1], [0, 0], [1, 0]]
    assert placement.shortcuts(48, [(0, 47), *pairs]) == {(0, 47)}


def test_curves_follow_the_closed_form(pair_fit, pair_data):
    """A fringe turns at 2·(h[Z] ± h[ZZ]), and changes pace when the other qubit decays."""
    comparison = Comparison(pair_fit, pair_data, [0, 1])
    decay = {trace.label: trace for trace in comparison.panels((0,))[0].traces}["⟨Z⟩ from |1⟩"]
    curves = [(decay, 1 - 2 * np.exp(-decay.times / 150), 0.02)]
    ground, excited = (2j * (2.2e4 + sign * np.pi / 2 * 60e3) for sign in (1, -1))
    split = comparison.panels((0, 1))[0].traces
    t, rate = split[0].times * 1e-6, 1 / 220e-6
    stayed, free = np.exp((excited - rate) * t), np.exp(ground * t)
    fringes = free, stayed + rate * (stayed - free) / (excited - rate - ground)
    for trace, fringe in zip(split, fringes, strict=True):
        curves.append((trace, fringe.imag * np.exp(-t * (5000 + 1 / 300e-6)), 0))
    pulls = []
    for trace, ideal, offset in curves:
        assert trace.predicted == pytest.approx(offset + 0.96 * ideal, abs=0.01)
        pulls += list((trace.measured - offset - 0.96 * ideal) / trace.error)
    assert np.std(pulls) == pytest.approx(1, abs=0.35)


def test_data_is_matched_by_the_names_of_its_qubits(pair_fit, pair_data):
    straight, swapped = (
        Comparison(pair_fit, data, [0]).panels((0,))[0].traces[0]
        for data in (pair_data, pair_data.marginal([1, 0]))
    )
    assert swapped.measured == pytest.approx(straight.measured)
    other = ShadowData.from_counts(*pair_data.to_counts(), physical_qubits=[1, 7])
    for view in (plots.figures, lambda fit, data: page(fit, "", data)):
        with pytest.raises(LindbladError, match=r"\[1, 7\].*\[0, 1\]"):
            view(pair_fit, other)


@pytest.mark.parametrize("kind", ["correlated dephasing", "exchange coupling", "stray drive"])
def test_an_effect_of_the_stated_size_is_found(pair, pair_fit, kind):
    system, circuits, _ = pair
    (search,) = (s for s in effects.searches(pair_fit, []) if s.kind == kind)
    number, unit = search.worst.split()
    size = float(number) * {"Hz": np.pi, "kHz": 1e3 * np.pi, "/s": 1}[unit]
    planted = {
        "correlated dephasing": system.plus(jumps=[dephasing(2, [0, 1], size)]),
        "exchange coupling": system.plus([("XX", [0, 1], size), ("YY", [0, 1], size)]),
        "stray drive": system.plus([("X", [1], size)]),
    }[kind]
    fit = learn(planted.data(circuits, 257, 1, readout=(0.01, 0.03)))
    assert kind in [effect.kind for effect in effects.unexpected_effects(fit)]


def scan(prep, basis):
    system = System(op(1, ("Z", [0], np.pi * 3e4)), [lowering(1, 0, 1e4)])
    return system.data(([prep] * 40, [basis] * 40, np.linspace(0, 2e-4, 40)), 500, 0)


def half_read():
    """A Ramsey scan of two qubits, of which each circuit reads one."""
    one, t = scan("+", "X").to_counts()[3], np.linspace(0, 2e-4, 40).tolist()
    counts = [{form.format(k): n for k, n in c.items()} for form in ("0{}", "{}0") for c in one]
    return ShadowData.from_counts(["++"] * 80, ["IX"] * 40 + ["XI"] * 40, t * 2, counts)


def test_unread_circuits_stay_out_of_the_curves():
    data = half_read()
    comparison = Comparison(learn(data), data, [0, 1])
    for panel in comparison.panels((0, 1)):
        (trace,) = panel.traces
        t = trace.times * 1e-6
        fringe = np.cos(2 * np.pi * 3e4 * t) * np.exp(-5e3 * t)
        assert trace.predicted == pytest.approx(fringe, abs=0.05)
        assert trace.measured == pytest.approx(fringe, abs=0.2)
    assert panel.title == "qubit 1"


def dead():
    circuits = (["0", "1", "+"] * 8, ["Z", "Z", "X"] * 8, np.repeat(np.linspace(0, 1e-4, 8), 3))
    return to_data(circuits, np.tile([[1.0, 0], [0, 1], [1, 0]], (8, 1)), 100, 0)


@pytest.mark.parametrize(
    ("data", "curve"),
    [(scan("1", "Z"), "⟨Z⟩ from |1⟩"), (scan("+", "X"), "⟨X⟩ from |+⟩"), (dead(), "⟨Z⟩ from |0⟩")],
    ids=["T1", "Ramsey", "no dynamics"],
)
def test_figures_and_report_survive_what_is_undetermined(data, curve):
    fit = learn(data)
    figures = plots.figures(fit, data)
    for figure in figures.values():
        figure.savefig(io.BytesIO(), format="svg")
    assert curve in [text.get_text() for text in figures["data_and_model"].legends[0].texts]
    text = page(fit, data=data)
    assert curve in text and ">undetermined<" in text
    assert not any(word in text for word in (">nan", " nan", ">inf", " inf "))
