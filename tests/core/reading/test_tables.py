"""A table is read right, or refused or warned of by name."""

import bz2
import datetime
import gzip
import io
import lzma
import os
import threading
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from qiskit.circuit import Delay, Duration
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.result import QuasiDistribution

from qiskit_lindblad import LindbladError, ShadowData, learn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HEADER = "prep,basis,delay_us,outcome,count"
LONG = (
    f"{HEADER}\nX+Z-,XZ,1.234,01,700\nX+Z-,XZ,1.234,10,324\nZ+Y+,ZY,20,00,1\nZ+Y+,ZY,20,01,1023\n"
)
PREPS, BASES, DELAYS = ["+1", "0r"], ["XZ", "ZY"], [1.234e-6, 20e-6]
COUNTS = [{"01": 700, "10": 324}, {"00": 1, "01": 1023}]
EXPECTED = ShadowData.from_counts(PREPS, BASES, DELAYS, COUNTS)


def read(text, **options):
    return ShadowData.read_csv(io.StringIO(text), **options)


def with_column(text, title, values):
    head, *rows = text.splitlines()
    return "\n".join([f"{head},{title}", *map("{},{}".format, rows, values)]) + "\n"


def as_shares(text, form, title="count", total=1024):
    head, *rows = (line.rpartition(",") for line in text.splitlines())
    return "\n".join([f"{head[0]},{title}", *(f"{r[0]},{form(int(r[2]) / total)}" for r in rows)])


def wide(titles, rows="X+Z-,XZ,1.234,,700,324,0\nZ+Y+,ZY,20,1,1023,0,\n"):
    return f"prep,basis,delay_us,{titles}\n{rows}"


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return io.BytesIO(stream.getvalue())


@pytest.mark.parametrize(
    ("text", "options"),
    [
        *[
            (LONG.replace("delay_us", title), {})
            for title in ("delays_us", "Delay [μs]", "delayUs", "delay in microseconds", "t (us)")
        ],
        (LONG.replace("delay_us", "delays"), {"unit": "µs"}),
        (LONG.replace("_us", "s").replace("1.234", "1234 ns").replace(",20,", ",20us,"), {}),
        (LONG.replace(",20,", ",0.02 ms,"), {}),
        (LONG.replace(",20,", ",0 days 00:00:00.000020,"), {}),
        (LONG.replace("_us", "_dt").replace("1.234", "617").replace(",20,", ",1e4,"), {"dt": 2e-9}),
        (with_column(LONG.replace("_us", ""), "unit", ["us"] * 4), {}),
        (LONG.replace(",01,", ",0x1,").replace(",10,", ",0X2,").replace(",00,", ",0x0,"), {}),
        (as_shares(LONG, "{:.4f}".format), {"shots": 1024}),
        (as_shares(LONG, "{:.3f}".format, "probability"), {"shots": 1024}),
        (as_shares(LONG, "{:.2%}".format), {"shots": 1024}),
        (as_shares(LONG, lambda p: f"{100 * p:.2f}"), {"shots": 1024}),
        (as_shares(LONG, lambda p: f"{100 * p:.2f}", "percent"), {"shots": 1024}),
        (with_column(as_shares(LONG, repr), "shots", [1024] * 4), {}),
        (with_column(LONG, "shots", [1024] * 4), {}),
        (wide("00,01,10,11"), {}),
        (wide("0,1,10,11"), {}),
        (wide("0,1,2,3"), {}),
        (wide("0x0,0x1,0x2,0x3"), {}),
        (wide("count_00,count_01,count_10,count_11"), {}),
        (wide("00,10,01,11"), {"reverse_bits": True}),
        (wide("11,10,01,00"), {"invert_bits": True}),
        (
            "prep,basis,delay_us,counts\n"
            f'X+Z-,XZ,1.234,"{COUNTS[0]}"\nZ+Y+,ZY,20,"{{0: 1, 1: 1023}}"\n',
            {},
        ),
        (with_column(LONG, "note", ['"two\nlines, quoted"', "", '5" wafer', ""]), {}),
        (
            with_column(LONG + "Z+Y+,ZY,20,00,9\n", "device", "aaaab"),
            {"select": {"Device": "a"}},
        ),
    ],
)
def test_tables_that_labs_have(text, options):
    assert read(text, **options) == EXPECTED


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        *[
            (LONG.replace("delay_us", title), {}, "no known unit")
            for title in ("delays", "DELAYS", "Delay times", "Delay (?s)", "delay_\ufffds")
        ],
        (LONG.replace("_us", "_dt"), {}, "dt=backend.dt"),
        (LONG, {"unit": "ns"}, "both us and ns"),
        (with_column(LONG, "unit", ["ns"] * 4), {}, "both us and ns"),
        (LONG + LONG.replace("_us", "_ns"), {}, "row 6.*second header"),
        (as_shares(LONG, "{:.2f}".format, total=1030), {}, "frequencies, not counts.*shots"),
        (as_shares(LONG, "{:.4f}".format, total=1500), {"shots": 9}, "row 2 add up to 0.68"),
        (LONG.replace("700", "0.68").replace("324", "0.32"), {}, "row 2 are frequencies"),
        (LONG.replace("count", "probability"), {"shots": 1024}, "named for probabilities"),
        (with_column(LONG, "shots", [1024] * 4), {"shots": 100}, "says otherwise"),
        (with_column(LONG, "note", ["", '"cold', "", ""]), {}, "row 3.*swallows the 2 rows"),
        (with_column(LONG, "note", ['"cold', "", 'warm"', ""]), {}, "row 2.*swallows the 2 rows"),
        ("\n".join(sorted(LONG.splitlines())), {}, "row 1.*above the header"),
        (with_column(LONG, "qubits", ["3-4", "3-4", "4-5", "4-5"]), {}, "'qubits'.*select="),
        (with_column(LONG, "Backend", "aabb"), {}, "'Backend' holds"),
        (with_column(LONG, "layer", ["cz", "cz", "", ""]), {}, "'layer' holds"),
        (LONG + ",,,Total,2048\n", {}, "row 6.*totals"),
        (
            "prep,basis,delay_us,0,1\n"
            + "".join(f"1,Z,{k},0.0{k},0.{100 - k}\n" for k in range(1, 6)),
            {},
            "frequencies, not counts",
        ),
        (LONG, {"select": {"qubit": 3}}, "select names the column 'qubit'"),
        (LONG.replace(",10,", ",2,"), {}, "row 3.*0x"),
        (wide("00,01,10,11").replace(",324,0", ""), {}, "row 2.*5 cells"),
        (wide("p0,p1", "X+Z-,XZ,1,0.4,0.6\n"), {"shots": 10}, "outcomes of one bit"),
        (wide("00,01,01,11"), {}, "two columns"),
        ('[{"prep": "0", "basis": "Z"}]', {}, "JSON.*from_counts"),
    ],
)
def test_tables_that_are_refused(text, options, message):
    with pytest.raises(LindbladError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LONG.replace("_us", "_s"), {}, "longest delay is 20 s"),
        (LONG.replace(",20,", ",2e-5,").replace("1.234", "0"), {}, "longest delay is 2e-11 s"),
        (as_shares(LONG, repr), {}, "exact probabilities"),
        (as_shares(LONG, lambda p: f"{100 * p:.1f}"), {}, "percentages"),
        (
            as_shares(
                LONG + LONG[34:].replace("Z,1", "Y,1").replace(",20,", ",9,"), "{:.2f}".format
            ),
            {"shots": 10**6},
            "rounded to 0.01",
        ),
        (LONG.replace("700", "600"), {"shots": 1024}, "row 2 has 924 of 1,024"),
        (with_column(LONG + "Z+Y+,ZY,20,00,9\n", "flux", "11112"), {}, "row 6.*'flux'"),
        (LONG * 3, {}, "repeat earlier ones"),
        (f"run,{HEADER}\n1,0,Z,5,0,9\n#2,0,Z,9,0,8\n", {}, r"rows \[3\] start with #"),
    ],
)
def test_tables_that_are_read_with_a_warning(text, options, message):
    with pytest.warns(UserWarning, match=message) as seen:
        read(text, **options)
    assert seen[0].filename == __file__


def test_a_qubit_column_names_the_qubit():
    text = f"qubit,{HEADER}\n3,Z-,Z,20,1,80\n4,Z-,Z,20,1,60\n"
    data = read(text, select={"qubit": 4})
    assert (data.physical_qubits, data.to_counts()[3]) == ((4,), [{"1": 60}])
    with pytest.warns(UserWarning, match=r"names its qubits \[4\]"):
        assert read(text, select={"qubit": 4}, physical_qubits=[9]).physical_qubits == (9,)


@pytest.mark.parametrize(
    "text",
    [
        "prep,basis,delay_us,P(1),shots\n1,Z,20,0.8,500\n",
        "prep,basis,delay_us,p1,shots\n1,Z,20,0.7,250\n1,Z,20,0.9,250\n",
        f"{HEADER},shots\n1,Z,20,1,400,500\n",
    ],
)
def test_one_outcome_and_the_shots_give_the_other(text):
    assert read(text).to_counts()[3] == [{"0": 100, "1": 400}]


@pytest.mark.parametrize(
    "outcomes",
    [
        ("001", "100", "010"),
        ("011", "110", "111"),
        ("1", "100", "10"),
        ("01", "10", "1"),
        ("1", "10", "1"),
        ("0x1", "0x4", "0x2"),
        ("0x1", "0x2", "0x1"),
    ],
    ids=["whole", "noise", "no zeros", "read bits", "read, no zeros", "hex", "read, hex"],
)
def test_outcomes_of_circuits_that_read_some_qubits(outcomes):
    expected = [{"001": 5, "100": 7}, {"010": 9}]
    text = "{}\n+++,XIZ,1,{},5\n+++,XIZ,1,{},7\n+++,IYI,2,{},9\n".format(HEADER, *outcomes)
    assert read(text).to_counts()[1::2] == (["XIZ", "IYI"], expected)
    if outcomes[0] != "1":
        counts = [{outcomes[0]: 5, outcomes[1]: 7}, {outcomes[2]: 9}]
        data = ShadowData.from_counts(["+++"] * 2, ["XIZ", "IYI"], [1e-6, 2e-6], counts)
        assert data.to_counts()[3] == expected


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_files(module):
    packed = module.compress(LONG.encode("utf-16"))
    assert ShadowData.read_csv(io.BytesIO(packed)) == EXPECTED
    with pytest.raises(LindbladError, match="truncated"):
        ShadowData.read_csv(io.BytesIO(packed[:-9]))


def test_archives_pipes_and_open_files(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", LONG)
    EXPECTED.to_csv(tmp_path / "a.csv.gz")
    assert gzip.decompress((tmp_path / "a.csv.gz").read_bytes()).decode() == LONG
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_text, args=[LONG], daemon=True).start()
    for name in ("a.zip", "a.csv.gz", "pipe"):
        assert ShadowData.read_csv(tmp_path / name) == EXPECTED
    with gzip.open(tmp_path / "a.csv.gz", "rt") as stream:
        assert ShadowData.read_csv(stream) == EXPECTED and not stream.closed
    EXPECTED.to_csv(text := io.StringIO())
    EXPECTED.save(saved := io.BytesIO())
    assert text.getvalue() == LONG and ShadowData.load(io.BytesIO(saved.getvalue())) == EXPECTED


def test_a_small_file_takes_little_memory(tmp_path):
    (tmp_path / "a.csv").write_text(LONG)
    tracemalloc.start()
    try:
        ShadowData.read_csv(tmp_path / "a.csv")
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


def test_data_frames():
    frame = pd.read_csv(io.StringIO(LONG))  # which turns the outcomes into numbers
    texts = pd.read_csv(io.StringIO(LONG), dtype={"outcome": str})
    keys = ["prep", "basis", "delay_us"]
    timed = frame.drop(columns="delay_us").assign(
        delay=pd.to_timedelta((frame["delay_us"] * 1000).round().astype(int), unit="ns")
    )
    for table in (
        frame,
        timed,
        texts.set_index(keys),
        texts.pivot(index=keys, columns="outcome", values="count"),
        texts.pivot(index=keys, columns="outcome"),
        pd.DataFrame({"prep": PREPS, "basis": BASES, "delay_s": DELAYS, "counts": COUNTS}),
    ):
        assert ShadowData.read_csv(table) == EXPECTED


def test_workbooks():
    rows = [["Monday"], [], *pd.read_csv(io.StringIO(LONG), header=None).values.tolist()]
    rows[3][2:] = [1.234, "01", 700]
    assert ShadowData.read_csv(workbook(notes=[["cold", 5]], counts=rows)) == EXPECTED
    for second in (rows, rows[3:]):
        with pytest.raises(LindbladError, match=r"sheets \['a', 'b'\]"):
            ShadowData.read_csv(workbook(a=rows, b=second))
    assert ShadowData.read_csv(workbook(a=rows[:4], b=rows), sheet="b") == EXPECTED
    with pytest.raises(LindbladError, match="sheet 'a', row 4.*4 cells"):
        ShadowData.read_csv(workbook(a=[*rows[:3], [*rows[3][:4], "=1+1"]]))


class Quantity:
    """Like those of Pint, it gives its bare number to whoever asks for a float."""

    def __init__(self, microseconds):
        self.microseconds = microseconds

    def __float__(self):
        return self.microseconds

    def m_as(self, unit):
        return np.asarray(self.microseconds) * {"s": 1e-6}[unit]


@pytest.mark.parametrize(
    ("delays", "options"),
    [
        ([1234, 20000], {"unit": "ns"}),
        (np.array([617, 10000]), {"unit": "dt", "dt": 2e-9}),
        (np.array([1234, 20000], "timedelta64[ns]"), {}),
        (pd.Series(pd.to_timedelta([1234, 20000], unit="ns")), {}),
        ([pd.Timedelta(1234, "ns"), datetime.timedelta(microseconds=20)], {}),
        ([Delay(617, "dt"), Duration.us(20.0)], {"dt": 2e-9}),
        (["1.234 µs", np.timedelta64(20, "us")], {"unit": "ms"}),
        (Quantity([1.234, 20]), {}),
        ([Quantity(1.234), 20e-6], {}),
    ],
)
def test_delays_keep_their_unit(delays, options):
    assert ShadowData.from_counts(PREPS, BASES, delays, COUNTS, **options) == EXPECTED


def test_bare_delays_are_checked_unless_their_unit_is_stated():
    with pytest.warns(UserWarning, match="longest delay is 5e.03 s"):
        ShadowData.from_counts(PREPS, BASES, [308, 5000], COUNTS)
    assert ShadowData.from_counts(PREPS, BASES, [1, 5], COUNTS, unit="s").delays[-1] == 5
    with pytest.raises(LindbladError, match='unit="dt"'):
        ShadowData.from_counts(PREPS, BASES, [308, 5000], COUNTS, dt=4e-9)


def test_counts_as_qiskit_gives_them():
    arrays = [BitArray.from_counts(counts, 2) for counts in COUNTS]
    swept = BitArray.from_counts(COUNTS, 2)
    for counts in (
        arrays,
        swept,
        PrimitiveResult([SamplerPubResult(DataBin(c=array)) for array in arrays]),
        SamplerPubResult(DataBin(c=swept, shape=(2,))),
        (array.get_bitstrings() for array in arrays),
        [pd.Series(array.get_bitstrings()).value_counts() for array in arrays],
        pd.DataFrame(COUNTS),
        [QuasiDistribution({k: n / 1024 for k, n in c.items()}, shots=1024) for c in COUNTS],
    ):
        assert ShadowData.from_counts(PREPS, BASES, DELAYS, counts) == EXPECTED


@pytest.mark.parametrize("width", [1, 7, 8, 9, 70])
def test_bit_arrays_agree_with_their_own_counts(width):
    bits = np.random.default_rng(width).random((50, width)) < np.linspace(0.1, 0.6, width)
    array = BitArray.from_bool_array(bits)
    data = ShadowData.from_counts(["0" * width], ["Z" * width], [1e-6], [array])
    assert data.to_counts()[3] == [array.get_counts()]


@pytest.mark.parametrize("seed", range(5))
def test_rounded_frequencies_give_back_the_counts(seed):
    rng = np.random.default_rng(seed)
    shots = rng.integers(50, 4000, 2)
    counts = [dict(enumerate(rng.multinomial(n, rng.dirichlet([1] * 4)))) for n in shots]
    shares = [{k: round(c[k] / n, 4) for k in c} for c, n in zip(counts, shots, strict=True)]
    assert ShadowData.from_counts(PREPS, BASES, DELAYS, shares, shots=shots) == (
        ShadowData.from_counts(PREPS, BASES, DELAYS, counts)
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ShadowData.read_csv([{"prep": "0"}]), "pandas.DataFrame"),
        (lambda: ShadowData.read_csv(None), "Expected a path"),
        (lambda: ShadowData.read_csv(LONG), "io.StringIO"),
        (lambda: ShadowData.read_csv(io.BytesIO(b"PAR1....")), "read_parquet"),
        (lambda: ShadowData.read_csv(io.BytesIO(b"\xd0\xcf\x11\xe0")), "CSV or .xlsx"),
        (lambda: ShadowData.load(5), "path or an open file"),
        (lambda: ShadowData.load(io.StringIO("PK")), "binary mode"),
        (lambda: EXPECTED.save(None), "path or an open file"),
        (lambda: EXPECTED.save(io.StringIO()), "binary mode"),
        (lambda: ShadowData.from_counts(PREPS, BASES, DELAYS, None), "count dictionary"),
        (lambda: ShadowData.from_counts(PREPS, BASES, DELAYS, np.ones((2, 4))), "enumerate"),
        (lambda: ShadowData.from_counts(PREPS, BASES, None, COUNTS), "as lists"),
        (lambda: ShadowData.from_counts(PREPS, BASES, DELAYS, COUNTS, shots=0.5), "whole number"),
        (lambda: ShadowData.from_counts(PREPS, BASES, DELAYS, COUNTS, unit="m"), "not a unit"),
        (lambda: learn(pd.DataFrame()), "read_csv"),
    ],
)
def test_anything_else_names_the_conversion(call, message):
    with pytest.raises(LindbladError, match=message):
        call()
