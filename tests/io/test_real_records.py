"""Files as instruments and spreadsheets leave them: what is no data is left out, and named."""

import io
import random

import numpy as np
import pytest
from scipy.io import savemat

import nessfp as nf

WALK = np.random.default_rng(0).normal(size=(40, 3)).round(3)
TIMES = np.arange(40) / 4


@pytest.fixture
def read(write):
    return lambda content, name="data.csv", **options: nf.read_trajectories(write(name, content), **options)


def table(header, *columns, separator=","):
    rows = (separator.join(map(str, row)) for row in zip(*columns, strict=True))
    return "\n".join([header, *rows]) + "\n"


def notes(paths):
    return " | ".join(paths.notes)


def mat(**variables):
    stream = io.BytesIO()
    savemat(stream, variables)
    return stream.getvalue()


def test_names_with_spaces_between_tabs(read):
    tracks = read(table("time stamp\tbead x\tbead y", TIMES, *WALK.T[:2], separator="\t"))
    assert (tracks.variables, tracks.dt, tracks.notes) == (("bead x", "bead y"), 0.25, ())
    assert read(table("time (s) x y", TIMES, *WALK.T[:2], separator="\t")).variables == ("x", "y")


def test_a_state_that_repeats_at_uneven_times(read):
    text = table("ID,Time,State", [1] * 7, [0, 0.13, 0.71, 0.9, 1.77, 2.05, 3.3], [0, 1, 1, 0, 1, 0, 0])
    paths = read(text)
    assert nf.fit_chain(paths).rates.toarray() == pytest.approx(np.array([[0, 2 / 2.25], [2 / 1.05, 0]]))
    assert "rates come out too low" in notes(paths)
    with pytest.raises(nf.ModelError, match="not evenly spaced"):
        read(text, dt=0.5)


def test_columns_beside_the_states_are_named(read):
    text = "Trace,Level,State,Event St.,Dwell Time\n1,1,A,0,1\n1,0,A,1,2\n1,1,AB,3,0.1\n1,0,A,3.1,2\n"
    assert "ignored 'Trace', 'Level', 'Event St.'; the states are in column 'State', and state=" in notes(
        read(text)
    )
    assert read(text, state="Level").dwell_times == pytest.approx([1, 2, 0.1, 2])


def test_every_column_left_out_is_named(read):
    extras = [f"feature {letter}" for letter in "abcdefghijkl"]
    header = ",".join(["", "frame", "time", "x", "y", *extras])
    tracks = read(table(header, range(40), range(40), TIMES, *WALK.T[:2], *[WALK[:, 2]] * 12))
    assert tracks.variables == ("x", "y")
    assert f"column 0 (from 0), 'frame', {', '.join(map(repr, extras))}; columns=" in notes(tracks)


def test_rows_left_out_are_named(read):
    said = notes(read("A title\ntrack,t,x\na,0,1.5\n,1,2\na,1,NA\na,2,3.5\na,2,3.5\na,,4\n"))
    for part in (
        "line 1 for titles",
        "no track (line 4)",
        "value (line 5)",
        "others (line 7)",
        "no time (line 8)",
    ):
        assert part in said
    assert "no time (row 1)" in notes(nf.read_trajectories({"t": [0, np.nan, 1], "x": [1.5, 2, 3]}))


@pytest.mark.parametrize("ending", ["Total,195,3.5\n", "Sum,,3.5\nMean,,0.1\n", ",TOTAL:,3.5\n"])
def test_a_total_is_no_track(read, ending):
    tracks = read(table("track,time,x", "a" * 40, TIMES, WALK[:, 0]) + ending)
    assert np.array_equal(tracks.positions, WALK[None, :, :1])
    assert "(line 42)" in notes(tracks)
    assert len(read(table("track,time,x", ["a", "a", "sum", "sum"], [0, 1] * 2, WALK[:4, 0])).positions) == 2


@pytest.mark.parametrize("options", [{"track": 1}, {"track": 1, "time": 2}])
def test_row_numbers_are_neither_a_variable_nor_the_time(read, options):
    text = table("", range(2, 8), [1, 1, 1, 2, 2, 2], [48, 72, 96] * 2, *WALK[:6].T, separator=" ")
    tracks = read(text, **options)
    assert np.array_equal(tracks.positions, WALK[:6].reshape(2, 3, 3))
    assert tracks.dt == 24
    assert "column 0 (from 0), as it numbers the rows" in notes(tracks)
    with pytest.raises(nf.ModelError, match="looks like the number of the track"):
        read(text, wide=False)


@pytest.mark.parametrize(
    "fields",
    ["m.bias m.acc", "m.acc m.rct", "opes.zed opes.neff", "@3.bias @3.anything", "r.psi_cntr r.psi_kappa"],
)
def test_the_bookkeeping_of_any_bias(read, fields):
    text = table(f"#! FIELDS time psi md.x {fields}", TIMES, *WALK.T[:2], *WALK.T[1:], separator=" ")
    tracks = read(text, "COLVAR")
    assert tracks.variables == ("psi", "md.x")
    assert str(fields.split())[1:-1] in notes(tracks)


@pytest.mark.parametrize(
    ("header", "separator"),
    [("#! FIELDS time t path", " "), ("time,t,path", ","), ("step,T,run", ","), ("t,T,id", ",")],
)
def test_a_variable_may_be_called_t_or_path(read, header, separator):
    tracks = read(table(header, TIMES, *WALK.T[:2], separator=separator))
    assert tracks.variables == tuple(header.split(separator)[-2:])
    assert np.array_equal(tracks.positions[0], WALK[:, :2])
    assert (tracks.dt, tracks.notes) == (0.25, ())


def test_a_lone_t_is_not_sorted_into_a_clock(read):
    text = table("t,p", *WALK.T[:2])
    with pytest.raises(nf.ModelError, match='if it is a variable, give time="none"'):
        read(text)
    assert np.array_equal(read(text, time="none", dt=1).positions[0], WALK[:, :2])
    assert len(read(table("path,t,x", [0.5] * 20 + [1.5] * 20, TIMES, WALK[:, 0])).positions) == 2


def test_names_that_mean_something_else_elsewhere(read):
    assert read("#! FIELDS time t path\n0 1.0 2.5\n1 1.1 2.5\n2 1.3 2.5\n3 1.4 2.6\n").variables == (
        "t",
        "path",
    )
    assert read(table("time,imu.acc,imu.gyro", TIMES, *WALK.T[:2])).variables == ("imu.acc", "imu.gyro")
    assert read(table("time,d,m.bias,m.acc", TIMES, *WALK.T)).variables == ("d",)
    assert read(table("path,time,u", WALK[:, 0], TIMES, WALK[:, 1])).variables == ("path", "u")


def test_tracks_beside_a_variable_called_path(read):
    tracks = read(table("time,path,run", np.repeat(TIMES[:20], 2), WALK[:, 0], [0.5, 1.5] * 20))
    assert np.array_equal(tracks.positions[..., 0], WALK[:, 0].reshape(20, 2).T)


def test_qub_dwell_times(read):
    head = "Segment: {} Dwells: 3 Sampling(ms): 1 Start(ms): 0 ClassCount: 2 0 0.1 1 0.1\n"
    paths = read(head.format(1) + "0\t50\n1\t8\n0\t31\n" + head.format(2) + "0\t4\n1\t12\n", "a.dwt")
    assert (paths.dwell_times.tolist(), paths.offsets.tolist()) == ([50, 8, 31, 4, 12], [0, 3, 5])


@pytest.mark.parametrize(
    ("variables", "names"),
    [
        ({"t": TIMES, "x": WALK[:, :1], "y": WALK[:, 1], "gain": 3, "who": "me"}, ("x", "y")),
        ({"time": TIMES, "r": WALK.T[:2]}, ("r1", "r2")),
        ({"run": {"time": TIMES, "u": WALK[:, 0], "v": WALK[:, 1]}}, ("u", "v")),
        ({"run": {"time": TIMES, "u": WALK[:, 0], "v": WALK[:, 1]}, "gain": 3}, ("u", "v")),
        ({"data": np.column_stack([TIMES, WALK[:, :2]])}, ("x", "y")),
    ],
)
def test_matlab_arrays(read, variables, names):
    tracks = read(mat(**variables), "a.mat")
    assert (tracks.variables, tracks.dt) == (names, 0.25)
    assert np.array_equal(tracks.positions[0], WALK[:, :2])
    assert ("ignored 'gain'" in notes(tracks)) == ("gain" in variables)


def test_matlab_tracks(read):
    cells = np.array([WALK[:30], WALK[30:]], dtype=object)
    assert np.array_equal(read(mat(tracks=cells), "a.mat", dt=1).positions[1, :10], WALK[30:])
    tracks = read(mat(paths=WALK.reshape(2, 20, 3), gain=3), "a.mat", dt=1)
    assert (tracks.positions.shape, "ignored 'gain'" in notes(tracks)) == ((2, 20, 3), True)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.xml", '<?xml version="1.0"?>\n<Tracks nTracks="1">\n</Tracks>', "TrackMate XML.*spots as CSV"),
        ("a.xml", '<?xml version="1.0"?>\n<TrackMate version="7">\n</TrackMate>', "TrackMate XML"),
        ("a.mat", b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM" + bytes(400), "7.3 file.*-v7"),
        ("a.mat", b"t,x\n0,1\n", "no MATLAB file"),
        ("a.mat", mat(gain=3), "holds 'gain'"),
    ],
    ids=range(5),
)
def test_what_is_not_read_is_named(read, name, content, cause):
    with pytest.raises(nf.ModelError, match=cause):
        read(content, name)


def test_a_damaged_matlab_file_is_refused(read):
    content = mat(t=TIMES)
    kind = content.index(TIMES.tobytes()) - 8  # the code of the numbers' type, which SciPy trusts
    for damaged in (content[:100], content[:140], content[:-9], content[:kind] + b"\0" + content[kind + 1 :]):
        with pytest.raises(nf.ModelError, match="damaged"):
            read(damaged, "a.mat")


def titles(seed):
    chance, words = random.Random(seed), ["bead", "laser", "trap", "time", "gain", "of", "the", "stage"]
    forms = [
        "{0}: {2}.5",
        "{0} {1} {0} {1}",
        "{0} {1} = {2} mV",
        "{0}\t{2}",
        "{2}/01/2024; {0}",
        "Note {2}, {1}",
    ]
    return "".join(chance.choice(forms).format(*chance.sample(words, 2), row) + "\n" for row in range(150))


@pytest.mark.parametrize("separator", ",;\t ")
@pytest.mark.parametrize("length", [4, 40])
def test_many_varied_titles(read, write, separator, length):
    body = table("time,u,v", TIMES[:length], *WALK[:length].T[:2])
    tracks = read(titles(length) + body.replace(",", separator))
    assert (tracks.variables, tracks.notes) == (("u", "v"), ("took lines 1 to 150 for titles, not data",))
    assert np.array_equal(tracks.positions[0], WALK[:length, :2])
    for rates in ("from,to,rate\na,b,1.5\nb,a,2\n", "state,a,b\na,0,1.5\nb,2,0\n"):
        chain = nf.load(write("k.csv", titles(length) + rates.replace(",", separator)))
        assert chain.rates.toarray().tolist() == [[0, 1.5], [2, 0]]


def test_rows_of_words_are_no_titles(read):
    paths = read(table("time,state", TIMES, ["dark"] * 15 + [1, 1, 2, 2, 1] * 5))
    assert (paths.states, paths.duration) == (("dark", "1", "2"), 9.75)
    remarks = ["a long remark"] * 20 + [""] * 20
    assert read(table("time,remark,x", TIMES, remarks, WALK[:, 0])).positions.shape == (1, 40, 1)


@pytest.mark.parametrize("rate", [3000, 51200, 7000])
def test_labview_segments_with_a_rounded_step(read, rate):
    def segment(start):
        head = f"Channels\t1\nX0\t{start:.16E}\nDelta_X\t{1 / rate:.6f}\n***End_of_Header***\t\nX_Value\tx\n"
        return head + "".join(f"\t{np.sin(row):.4f}\n" for row in range(1000))

    head = "LabVIEW Measurement\t\n***End_of_Header***\t\n"
    tracks = read(head + "".join(segment(1000 * number / rate) for number in range(3)), "a.lvm")
    assert (tracks.positions.shape, tracks.dt) == ((1, 3000, 1), pytest.approx(1 / rate, rel=1e-9))
    paused = read(head + segment(0) + segment(1500.5 / rate), "a.lvm")
    assert np.isfinite(np.diff(paused.positions, axis=1)).sum() == 1998


@pytest.mark.parametrize(
    ("start", "step"), [(999_000, 2), (999_900, 0.5), (2e6, 3), (999_000, 15), (99_990, 0.2)]
)
def test_times_that_outgrow_their_digits(read, start, step):
    values = np.sin(np.arange(900.0) ** 2).round(3)
    rows = [f"{start + step * row:g} {value}\n" for row, value in enumerate(values)]
    for lines in (rows, rows[:700] + rows[600:]):  # the second has a restart
        tracks = read("@TYPE xy\n" + "".join(lines), "a.xvg")
        assert np.array_equal(tracks.positions.ravel(), values)
        assert tracks.dt == pytest.approx(step, rel=1e-9)


def test_a_repeated_or_missing_time_is_not_smoothed_over(read):
    times = np.arange(200_000, 200_100)
    rows = [f"{time} {np.sin(row)}\n" for row, time in enumerate(np.insert(times, 50, times[50]))]
    assert "1 row that a restart replaced" in notes(read("@TYPE xy\n" + "".join(rows), "a.xvg"))
    assert "1 gap" in notes(read("@TYPE xy\n" + "".join(rows[:50] + rows[52:]), "a.xvg"))
    with pytest.raises(nf.ModelError, match="comes again"):
        read(table("time,x", np.repeat(times[:20], 2), WALK[:, 0]))
