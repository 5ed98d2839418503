import random

import numpy as np
import pandas as pd
import pytest

import nessfp as nf
from nessfp.tracks import JumpPaths

NAN = np.nan
TRACKMATE_ROWS = """\
ID7,7,1,Infinity,5.5,6.5,0.0,0.5,1,2.5
ID3,3,0,12.1,1.2,2.2,0.0,1.0,2,2.5
ID9,9,,3.3,9.9,9.9,0.0,0.0,0,2.5
ID1,1,0,10.0,1.0,2.0,0.0,0.0,0,2.5
ID8,8,1,11.5,5.6,6.6,0.0,1.0,2,2.5
ID2,2,0,10.4,1.1,2.1,0.0,0.5,1,2.5
"""
TRACKMATE_KEYS = "LABEL,ID,TRACK_ID,QUALITY,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME,RADIUS\n"
TRACKMATE_NAMES = """\
Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame,Radius
Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame,R
,,,(quality),(micron),(micron),(micron),(sec),,(micron)
"""
TRACKPY = ",y,x,mass,ecc,frame,particle\n0,2.0,1.0,300,0.1,0,0\n1,6.5,5.5,310,0.2,1,4\n2,2.1,1.1,305,,1,0\n"
TRACKPY += "3,2.2,1.2,299,0.1,2,0\n4,6.6,5.6,301,0.3,2,4\n"
TWO_TRACKS = [[[1, 2], [1.1, 2.1], [1.2, 2.2]], [[5.5, 6.5], [5.6, 6.6], [NAN, NAN]]]
COLVAR_HEADER = "#! FIELDS time phi d1.x metad.bias\n#! SET min_phi -pi\n#! SET max_phi pi\n"
COLVAR = COLVAR_HEADER + " 0.0 3.1 0.5 0.1\n 0.2 -3.1 0.6 0.2\n 0.4 -3.0 0.7 0.3\n"
XVG_HEADER = (
    '# made by gmx\n@    title "Pull"\n@    xaxis  label "Time (ps)"\n@TYPE xy\n@ s0 legend "end to end"\n'
)
XVG = XVG_HEADER + "".join(f"{time:.3f}  {time / 10 + 1:.3f}\n" for time in range(10))
LVM_SEGMENT = """\
Channels\t2\t\t
Samples\t3\t3\t
X0\t{0}\t{0}\t
Delta_X\t0,250000\t0,250000\t
***End_of_Header***\t\t\t
X_Value\tVoltage\tCurrent\tComment
\t1,000\t2,500\tstart
\t1,125\t-2,600
\t1,250\t2,700
"""
LVM_HEADER = (
    "LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t,\nX_Columns\tNo\n***End_of_Header***\t\n\t\n"
)
LVM = LVM_HEADER + LVM_SEGMENT.format("2,0000000000000000E+0")
PLAIN = "time,x,y\n0.0,1.5,-2.25\n0.5,1.75,2.5\n1.0,-1.25,2.75\n1.5,1.125,3.5\n"


@pytest.fixture
def read(tmp_path):
    def read_text(text, name="data.csv", encoding="utf-8", **options):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return nf.read_trajectories(tmp_path / name, **options)

    return read_text


def assert_holds(tracks, positions, dt, note=None):
    np.testing.assert_allclose(tracks.positions, np.atleast_3d(np.array(positions, ndmin=2)), rtol=1e-12)
    assert tracks.dt == pytest.approx(dt, rel=1e-9)
    assert note is None or note in " ".join(tracks.notes)


@pytest.mark.parametrize("names", ["", TRACKMATE_NAMES])
def test_trackmate(read, names):
    tracks = read(TRACKMATE_KEYS + names + TRACKMATE_ROWS)
    assert_holds(tracks, TWO_TRACKS, 0.5, "dropped 1 row with no track")
    assert tracks.variables == ("x", "y")
    assert "POSITION_Z" in " ".join(tracks.notes)
    assert_holds(read(TRACKMATE_KEYS + names + TRACKMATE_ROWS, time="frame", dt=3), TWO_TRACKS, 3)


def test_trackpy_as_a_file_and_as_a_frame(read, tmp_path):
    assert_holds(read(TRACKPY), TWO_TRACKS, 1, "counted in frames")
    frame = pd.read_csv(tmp_path / "data.csv", index_col=0)
    for data in (
        frame,
        frame.set_index("frame", drop=False),
        frame.set_index(["particle", "frame"]),
        frame.to_records(),
    ):
        assert_holds(nf.read_trajectories(data, dt=0.04), TWO_TRACKS, 0.04, "'mass', 'ecc'; columns=")


def test_colvar_with_restarts(read):
    first = [[3.1, 0.5], [-3.1, 0.6], [-3.0, 0.7]]
    tracks = read(COLVAR + COLVAR_HEADER + " 0.0 1.0 0.1 0\n 0.2 1.1 0.2 0\n", "COLVAR")
    assert_holds(tracks, [first, [[1, 0.1], [1.1, 0.2], [NAN, NAN]]], 0.2, "time starts again")
    assert (tracks.variables, tracks.periods) == (("phi", "d1.x"), (2 * np.pi, None))
    tracks = read(COLVAR + " 0.6 -2.\n" + COLVAR_HEADER + " 0.4 1.0 0.1 0\n 0.6 1.1 0.2 0\n", "COLVAR")
    assert_holds(tracks, [[*first[:2], [1, 0.1], [1.1, 0.2]]], 0.2, "cut short")
    with pytest.raises(nf.ModelError, match="line 7: the fields change"):
        read(COLVAR + "#! FIELDS time psi a b\n 0.6 1 1 1\n", "COLVAR")


@pytest.mark.parametrize("cut", ["10.0", "10.000  ", "10.000  -", "10.000  2.0", "10.000\n"])
def test_xvg_with_a_cut_last_row(read, cut):
    tracks = read(XVG + cut, "pull.xvg")
    assert_holds(tracks, 1 + np.arange(10) / 10, 1, "cut short")
    assert tracks.variables == ("end to end",)


def test_xvg_restarts_and_sets(read):
    assert read(XVG.rstrip(), "pull.xvg").notes == ()
    assert_holds(
        read(XVG + "2.000 7.0\n3.000 8.0\n", "pull.xvg"), [1, 1.1, 7, 8], 1, "8 rows that a restart replaced"
    )
    sets = XVG_HEADER + "0 1.5\n1 2.5\n&\n0 3.5\n1 4.5\n&\n"
    assert_holds(read(sets, "pull.xvg"), [[1.5, 2.5], [3.5, 4.5]], 1)
    with pytest.raises(nf.ModelError, match="--no-wide"):
        read('@ s1 legend "other"\n' + sets, "pull.xvg")
    assert_holds(read('@ s1 legend "other"\n' + sets, "pull.xvg", wide=False), [[[1.5, 3.5], [2.5, 4.5]]], 1)


def test_labview(read):
    rows = [[1, 2.5], [1.125, -2.6], [1.25, 2.7]]
    tracks = read(LVM.replace("\n", "\r\n"), "run.lvm")
    assert_holds(tracks, [rows], 0.25)
    assert (tracks.variables, tracks.times[0]) == (("Voltage", "Current"), 2)
    assert_holds(read(LVM + "\t\n" + LVM_SEGMENT.format("2,75"), "run.lvm"), [rows + rows], 0.25)
    timed = (
        LVM.replace("\n\t1,0", "\n0,0\t1,0").replace("\n\t1,1", "\n0,5\t1,1").replace("\n\t1,2", "\n1,0\t1,2")
    )
    assert_holds(read(timed, "run.lvm"), [rows], 0.5)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8-sig"),
        (PLAIN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (PLAIN.replace(",", ";").replace(".", ","), "utf-8"),
        (PLAIN.replace(",", "   "), "utf-8"),
        (PLAIN.replace("-", "\u2212"), "utf-8"),
        (PLAIN.replace("time,x,y", " Time (s) , X [µm],Y (µm)"), "utf-8"),
        ("Bead 3, second run\n\n" + PLAIN.replace("\n", "\n,,\n"), "utf-8"),
        ("# " + PLAIN.replace(",", " "), "utf-8"),
        (PLAIN.partition("\n")[2], "utf-8"),
        (PLAIN + PLAIN, "utf-8"),
        (PLAIN.rstrip(), "utf-8"),
    ],
)
def test_files_as_people_save_them(read, text, encoding):
    tracks = read(text, encoding=encoding)
    assert_holds(tracks, [[[1.5, -2.25], [1.75, 2.5], [-1.25, 2.75], [1.125, 3.5]]], 0.5)
    assert tracks.variables == ("x", "y")


def test_unsorted_rows_and_gaps_are_not_steps(read):
    assert_holds(read("frame,x\n2,.2\n0,0\n1,.1\n5,.5\n"), [0, 0.1, 0.2, NAN, NAN, 0.5], 1, "1 gap")
    assert_holds(read("t,x\n0,1\n1,NA\n2,Infinity\n3,4\n,9\n"), [1, NAN, NAN, 4], 1, "left out 2 samples")


def test_sparse_frames_and_ragged_tracks_stay_small(read):
    tracks = read("frame,x\n0,1\n1,2\n1000000000000,3\n1000000000001,4\n")
    assert_holds(tracks, [[1, 2], [3, 4]], 1, "long gap")
    owners = np.append(np.zeros(5000), np.repeat(np.arange(1, 2001), 2))
    tracks = nf.read_trajectories({"track": owners, "x": np.sin(np.arange(9000))}, dt=1)
    assert tracks.positions.size < 20_000
    assert np.isfinite(np.diff(tracks.positions, axis=1)).sum() == 4999 + 2000


@pytest.mark.parametrize(("spelling", "start"), [(".5g", 0), (".3f", 1.7e9), (".5g", 200)])
def test_rounded_time_stamps(read, spelling, start):
    rate = 150 if start != 200 else 70
    tracks = read(
        "".join(f"{np.sin(row * row):.4f} {start + row / rate:{spelling}}\n" for row in range(3000))
    )
    assert tracks.positions.shape == (1, 3000, 1)
    assert tracks.dt == pytest.approx(1 / rate, rel=2e-4)


def test_axes_come_in_order_and_lookalike_states_are_noted(read):
    assert_holds(read("y,x,time\n2.5,1.5,0\n4.5,3.5,2\n"), [[[1.5, 2.5], [3.5, 4.5]]], 2)
    paths = read("time,state\n0,open\n0.3,shut\n0.4,Open\n")
    assert paths.states == ("open", "shut", "Open")
    assert "count as two states" in paths.notes[0]


def test_dates_as_times(read):
    text = "timestamp,x\n2024-02-29T23:59:59.5,1.5\n2024-03-01T00:00:00,2.5\n2024-03-01T00:00:00.5,3.5\n"
    assert_holds(read(text), [1.5, 2.5, 3.5], 0.5)
    frame = pd.DataFrame({"x": [1.5, 2.5, 3.5]}, index=pd.date_range("2024-01-01", periods=3, freq="500ms"))
    assert_holds(nf.read_trajectories(frame), [1.5, 2.5, 3.5], 0.5)


def test_one_track_to_a_column(read):
    values = np.random.default_rng(0).normal(size=(8, 4)).round(3)
    text = "".join(" ".join(map(str, [*row, index / 4])) + "\n" for index, row in enumerate(values))
    with pytest.raises(nf.ModelError, match=r"wide=True \(--wide\)"):
        read(text)
    assert_holds(read(text, wide=True), values.T, 0.25, "took column 4")
    assert_holds(read(text, wide=False), [values], 0.25)
    assert_holds(read(text, time=-1, columns=[2, "0"]), [values[:, [2, 0]]], 0.25)
    assert_holds(read(text, wide=True, variables=["x", "y"]), [values[:, :2], values[:, 2:]], 0.25)
    assert_holds(read("t,track 1,track 2\n0,1.5,4\n1,2,5.5\n2,3,\n"), [[1.5, 2, 3], [4, 5.5, NAN]], 1)


def test_repeated_times(read):
    text = "t,x\n0,0.5\n1,1.5\n2,2.5\n2,7.5\n3,3.5\n"
    with pytest.raises(nf.ModelError, match=r"line 5: the time 2 comes again.*--track.*--repeats"):
        read(text)
    assert_holds(read(text, repeats="later"), [0.5, 1.5, 7.5, 3.5], 1)
    assert_holds(read(text, repeats="drop"), [0.5, 1.5, NAN, 3.5], 1, "dropped 2 rows")
    assert_holds(read(text, repeats="split"), [[0.5, 1.5, 2.5], [7.5, 3.5, NAN]], 1)
    assert_holds(read(text.replace("7.5", "2.5")), [0.5, 1.5, 2.5, 3.5], 1, "1 row that repeated")


UNNAMED_TRACKS = "".join(f"{row // 20} {row % 20 / 2} {np.sin(row * row):.3f}\n" for row in range(60))


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("x,y\n1.5,2\n0.5,3\n2.5,1\n", {}, r"dt= \(--dt\)"),
        (PLAIN, {"dt": 0.1}, "steps by 0.5"),
        (PLAIN, {"columns": ["x", "yy"]}, "did you mean 'y'"),
        (PLAIN, {"time": 7}, "index from 0 to 2"),
        (PLAIN, {"repeats": "last"}, "did you mean 'later'"),
        (PLAIN.replace("1.75", "1.7S"), {}, r"data\.csv, line 3: '1\.7S'"),
        ("t,x\n0,1\n1,2\n2.5,1\n2.9,3\n4.4,2\n5.1,1\n", {"dt": 1}, "not evenly spaced"),
        ("t,x,X\n0,1,2\n1,2,1\n", {}, "same name"),
        ("0 0.0 1.5\n1 0.6 0.5\n2 1.0 2.5\n3 1.5 0.1\n", {}, "both rise evenly"),
        ("0 1.5 2\n1 0.5\n2 2.5 1\n3 0.1 7\n", {}, "line 2: this row has 2 cells"),
        (UNNAMED_TRACKS, {}, "column 0 .from 0. looks like the number of the track"),
        ("t,x\n", {}, "no rows"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused(read, text, options, cause):
    with pytest.raises(nf.ModelError, match=cause):
        read(text, **options)


def test_npy_files(tmp_path):
    file, values = tmp_path / "paths.npy", np.random.default_rng(0).normal(size=(3, 6, 2))
    np.save(file, values)
    assert_holds(nf.read_trajectories(file, dt=0.1), values, 0.1)
    file.write_bytes(file.read_bytes()[:-8])
    with pytest.raises(nf.ModelError, match="cut short"):
        nf.read_trajectories(file, dt=0.1)
    np.save(file, np.column_stack([np.arange(6) / 4, values[0]]))
    assert_holds(nf.read_trajectories(file), values[:1], 0.25)
    np.save(file, np.array([[1.0], [1.0, 2.0]], dtype=object))
    with pytest.raises(nf.ModelError, match="pickled"):
        nf.read_trajectories(file, dt=0.1)


@pytest.mark.parametrize("suffix", [".csv", ".npz"])
@pytest.mark.parametrize(
    "names", [("x", "y", "=v", "mass"), ("t", "T", "state", "id"), ("x0", "x1", "x2", "x3")]
)
def test_our_own_trajectories_read_back(tmp_path, suffix, names):
    positions = np.random.default_rng(0).normal(size=(3, 5, 4)) * 1e-9
    positions[1, 2] = NAN
    tracks = nf.Trajectories(np.arange(5) * 1e-7, positions, names, [None, None, 2 * np.pi, None])
    nf.save(tracks, tmp_path / f"paths{suffix}")
    copy = nf.read_trajectories(tmp_path / f"paths{suffix}")
    assert_holds(copy, positions, 1e-7)
    assert (copy.variables, copy.periods) == (names, tracks.periods)


@pytest.mark.parametrize("is_discrete", [False, True])
def test_our_own_jumps_read_back(tmp_path, is_discrete):
    labels = ("=1+1", "NA", "07", "a, b")
    paths = JumpPaths(
        [0, 2, 7, 0, 0, 3], [0, 1, 2, 3, 1, 0], [0, 3, 4, 6], labels, [9, 5, 3], None, is_discrete
    )
    nf.save(paths, tmp_path / "jumps.csv")
    copy = nf.read_trajectories(tmp_path / "jumps.csv")
    for name in ("entry_times", "visited", "offsets", "states", "duration", "is_discrete"):
        assert np.array_equal(getattr(copy, name), getattr(paths, name)), name


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_damaged_files_are_read_or_refused(read):
    jumps = "track,time,state\n1,0,a\n1,0.7,b\n1,0.9,a\n2,0,b\n2,1.5,a\n"
    samples = [TRACKMATE_KEYS + TRACKMATE_NAMES + TRACKMATE_ROWS, TRACKPY, COLVAR, XVG, LVM, PLAIN, jumps]
    pieces = [*',;\t\n "#@&-.e09', "", "nan", "inf", "1e308", "-1e308", "1e-320", "9" * 25, "\u2212", "x"]
    chance, outcomes = random.Random(0), set()
    for _ in range(700):
        text = chance.choice(samples)
        for _ in range(chance.randint(1, 4)):
            place = chance.randrange(len(text) + 1)
            text = text[:place] + chance.choice(pieces) + text[place + chance.choice([0, 1, 1, 5, 40]) :]
        try:
            outcomes.add(type(read(text)))
        except nf.ModelError as error:
            assert "data.csv" in str(error), text
            outcomes.add(nf.ModelError)
    assert outcomes == {nf.Trajectories, JumpPaths, nf.ModelError}


def test_a_row_taken_for_units_is_reported(read):
    paths = read("state,dwell\na,#DIV/0!\nb,2\na,1\nb,3\n")
    assert paths.dwell_times.tolist() == [2, 1, 3]
    assert "took line 2 for units or names, not data" in paths.notes


def test_a_message_gives_the_index_that_chooses_the_column(read):
    text = "0.0 1.5 7\n0.5 2.5 8\n1.0 2.0 ?\n1.5 0.5 6\n"
    with pytest.raises(nf.ModelError, match=r"line 3: '\?' in column 2 \(from 0\)"):
        read(text, time=0, columns=[2])


def test_a_series_takes_its_clock_from_its_index():
    pandas = pytest.importorskip("pandas")
    tracks = nf.read_trajectories(pandas.Series([3.0, 1, 2], pandas.Index([0, 0.5, 1], name="time")))
    assert (tracks.dt, tracks.positions.ravel().tolist()) == (0.5, [3, 1, 2])
