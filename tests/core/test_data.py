import json

import numpy as np
import pytest
from places import STORED
from qiskit_experiments.framework import ExperimentDecoder

from qiskit_lindblad import LindbladError, LindbladFit, Lindbladian, ShadowData, learn

CLEAN = """prep,basis,delay_us,outcome,count
X+Z-Y+,XZY,0.5,001,1200
X+Z-Y+,XZY,0.5,110,34
0r-,ZZX,12.25,010,7
0r-,ZZX,12.25,000,993
"""
EXPECTED = ShadowData.from_counts(
    ["+1r", "0r-"],
    ["XZY", "ZZX"],
    [0.5e-6, 12.25e-6],
    [{"001": 1200, "110": 34}, {"010": 7, "000": 993}],
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
REORDERED = "\n".join(",".join(line.split(",")[::-1]) for line in CLEAN.splitlines())


def read(tmp_path, content):
    path = tmp_path / "counts.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return ShadowData.read_csv(path)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16-le"),
        ("Läufe in Köln\n\n" + CLEAN.replace("delay_us", "Delay (µs)")).encode("cp1252"),
        CLEAN.replace("_us", "_µs").encode("cp850"),
        ("測定\n" + CLEAN).encode("shift_jis"),
        EUROPEAN,
        "sep=;\n" + EUROPEAN.replace("1200", "1.200"),
        CLEAN.replace("1200", '"1,200"'),
        CLEAN.replace("0.5", '"0,5"').replace("12.25", '"12,25"'),
        CLEAN.upper(),
        CLEAN.lower(),
        REORDERED,
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\n\n,,,,\n").replace(",", " , "),
        CLEAN.replace(",001,", ",1,").replace(",010,", ",10,").replace(",000,", ",0,"),
        CLEAN.replace(",001,", ',="001",').replace(",010,", ",'010,"),
        CLEAN.replace("1200", "600")
        + "prep,basis,delay_us,outcome,count\nX+Z-Y+,XZY,0.5,001,600\n",
        CLEAN.replace("_us", "_ns").replace("0.5", "500").replace("12.25", "12250"),
        CLEAN.replace("_us", "_s").replace("0.5", "5E-07").replace("12.25", "1.225e-5"),
        CLEAN.replace("Z-", "Z−").replace("count\n", "count,note\n").replace("34\n", '34,"a, b"\n'),
    ],
)
def test_csv_as_people_save_it(tmp_path, content):
    assert read(tmp_path, content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("delay_us", "delay"), "of row 1 has no known unit"),
        (CLEAN.replace(",110,", ",1E+15,"), "row 3.*turned into a number"),
        (CLEAN.replace(",34", ",-34"), "row 3.*negative"),
        (CLEAN.replace(",34", ",nan"), "row 3.*not a finite number"),
        (CLEAN.replace(",12.25,010", ",-1,010"), "row 4.*negative"),
        (CLEAN.replace("0r-,ZZX,12.25,000", "0r,ZZX,12.25,000"), "row 5.*unequal width"),
        (CLEAN.replace(",110,", ",11,"), "row 3.*unequal width"),
        (CLEAN.replace(",110,", ",1101,"), "row 3.*3 bits"),
        (CLEAN.replace("ZZX", "ZQX"), "row 4.*not a basis"),
        (CLEAN.replace("0r-", "#NAME?"), "row 4.*not a preparation"),
        (CLEAN.replace("0.5", "0,5"), "row 2.*decimal comma"),
        (CLEAN[:-5], "row 5.*4 cells"),
        ("prep;basis;delay_ns;outcome;count\n0;Z;1.250;0;5\n", "row 2.*ambiguous"),
        (CLEAN.replace(",count", ",shots"), "lacks count"),
        (CLEAN.replace("outcome", "delay_ns,outcome"), "two delay columns"),
        (CLEAN.splitlines()[0], "no rows"),
        ("", "no header"),
        (b"PK\x03\x04rest", "save it as CSV"),
        (
            "prep,basis,delay_us,outcome,count\n"
            + "".join(f"{'X+' * 18},{'Z' * 18},1,{x},5\n" for x in ("101", "110110101101011000")),
            "lost every bit after the first 15",
        ),
    ],
)
def test_csv_that_is_ambiguous_or_destroyed(tmp_path, content, message):
    with pytest.raises(LindbladError, match=message):
        read(tmp_path, content)


def test_csv_past_the_size_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as stream:
        stream.truncate(2**31 + 1)
    with pytest.raises(LindbladError, match="larger than 2 GiB"):
        ShadowData.read_csv(tmp_path / "huge.csv")


def random_data(seed, width):
    rng = np.random.default_rng(seed)

    def words(letters, count):
        return ["".join(row) for row in rng.choice(list(letters), (count, width))]

    counts = [
        dict(zip(words("01", 5), rng.integers(1, 99, 5).tolist(), strict=True)) for _ in range(30)
    ]
    return words("01+-rl", 30), words("XYZ", 30), rng.choice([0, 1.25e-6, 3e-5], 30), counts


@pytest.mark.parametrize(("seed", "width"), [(0, 1), (1, 3), (2, 8), (3, 70)])
def test_round_trips_and_merging(tmp_path, seed, width):
    columns = random_data(seed, width)
    data = ShadowData.from_counts(*columns)
    assert data.shots.sum() == sum(sum(counts.values()) for counts in columns[3])
    assert ShadowData.from_counts(*data.to_counts()) == data
    data.save(tmp_path / "data")
    data.to_csv(tmp_path / "data.csv")
    assert ShadowData.load(tmp_path / "data") == ShadowData.read_csv(tmp_path / "data.csv") == data
    first, second = (
        ShadowData.from_counts(*(c[part] for c in columns)) for part in (slice(12), slice(12, 30))
    )
    assert second + first.marginal(range(width)[::-1]) == data != first


def test_other_forms_of_qiskit_counts():
    counts = [{"0x1": 1200, "1 10": 34}, {2: 7, "000": 993, "111": 0}]
    assert (
        ShadowData.from_counts(["+1r", "Z+Y+X-"], ["XZY", "ZZX"], [0.5e-6, 12.25e-6], counts)
        == EXPECTED
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((["0"], ["Z", "Z"], [0], [{}]), "got 1, 2 and 1"),
        ((["0", "01"], ["Z", "Z"], [0, 0], [{}, {}]), "circuit 1 is for 2 qubits"),
        ((["0"], ["Z"], [np.nan], [{"0": 1}]), "finite"),
        ((["0"], ["Z"], [0], [{"2": 1}]), "not a string of 1 bits"),
        ((["0"], ["Z"], [0], [{"0": 5, "1": -1}]), "negative"),
        ((["0"], ["Z"], [0], [{}]), "no shots"),
        ((["0"], ["Z"], [0], {"0": 1}), "list with one count dictionary"),
    ],
)
def test_bad_counts(arguments, message):
    with pytest.raises(LindbladError, match=message):
        ShadowData.from_counts(*arguments)


def test_data_of_other_qubits_does_not_merge():
    with pytest.raises(LindbladError, match="Cannot merge"):
        EXPECTED + ShadowData.from_counts(*EXPECTED.to_counts(), physical_qubits=[4, 5, 6])


def test_a_fit_loads_whole(tmp_path, pair_fit):
    pair_fit.save(tmp_path / "fit.npz")
    again = LindbladFit.load(tmp_path / "fit.npz")
    assert again.to_dataframe(True).equals(pair_fit.to_dataframe(True))
    assert again.summary().equals(pair_fit.summary())
    assert (again.details, again.findings) == (pair_fit.details, pair_fit.findings)
    assert np.array_equal(again.readout_stderr, pair_fit.readout_stderr)


def test_damaged_foreign_and_newer_files(tmp_path, monkeypatch):
    path = tmp_path / "data.npz"
    EXPECTED.save(path)
    whole = path.read_bytes()
    with pytest.raises(LindbladError, match="not a saved LindbladFit.*ShadowData"):
        LindbladFit.load(path)
    for size in range(0, len(whole), 97):
        path.write_bytes(whole[:size])
        with pytest.raises(LindbladError, match="truncated|not a saved"):
            ShadowData.load(path)
    for place in range(0, len(whole), 7):  # a changed byte is harmless or is reported
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x49]) + whole[place + 1 :])
        try:
            assert ShadowData.load(path) == EXPECTED
        except LindbladError as error:
            assert "data.npz" in str(error)
    np.savez(path, header=np.array([{"a": 1}], dtype=object))
    with pytest.raises(LindbladError, match="damaged"):
        ShadowData.load(path)
    np.savez(path, x=np.zeros(3))
    with pytest.raises(LindbladError, match="not a saved"):
        ShadowData.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(ShadowData, "_VERSION", 4)
        EXPECTED.save(path)
    with pytest.raises(LindbladError, match="version 4.*upgrade"):
        ShadowData.load(path)
    with pytest.raises(LindbladError, match="Cannot read"):
        ShadowData.load(tmp_path / "absent")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_disk(stream, **arrays):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    EXPECTED.save(tmp_path / "data")
    monkeypatch.setattr(np, "savez_compressed", fill_disk)
    with pytest.raises(LindbladError, match="No space left"):
        EXPECTED.marginal([0]).save(tmp_path / "data")
    assert [path.name for path in tmp_path.iterdir()] == ["data"]
    assert ShadowData.load(tmp_path / "data") == EXPECTED


def test_version_1_files():
    """These files are never written again: every later release must read them."""
    model = Lindbladian.load(STORED / "model-v1.npz")
    assert (model.h("XY", [0, 1]), model.t1(1)) == pytest.approx((2e4, 2e-4))
    data = ShadowData.load(STORED / "data-v1.npz")
    assert (data.physical_qubits, len(data), data.shots.sum()) == ((1, 0), 648, 648_000)
    for fit in (LindbladFit.load(STORED / "fit-v1.npz"), learn(data)):
        assert (fit.physical_qubits, fit.quality) == ((1, 0), "good")
        assert fit.model.h("XY", [1, 0]) == pytest.approx(2e4, abs=4 * fit.stderr.h("XY", [1, 0]))
        assert fit.summary()["stderr"][0] == pytest.approx(1e-5, abs=9e-6)
        assert np.allclose(fit.readout_error, (0.01, 0.03), atol=0.003)


def test_version_1_experiment_data():
    result = json.loads((STORED / "experiment-v1.json").read_text(), cls=ExperimentDecoder)
    again = result.experiment.analysis.run(result, plot=False).block_for_results()
    for data in (result, again):
        assert data.artifacts("lindbladian").data.model.t1(0) == pytest.approx(50e-6, rel=0.05)
    result.metadata["lindblad"]["version"] = 99
    with pytest.raises(LindbladError, match="upgrade"):
        result.experiment.analysis.shadow_data(result)
