import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nessfp import ModelError
from nessfp.io.decoding import read_text
from nessfp.io.tables.matrices import parse_matrix
from nessfp.io.tables.numerals import readings
from nessfp.io.tables.reader import parse_table, read_table

VALUES = [[0, 1.5, -2], [0.25, -1e-9, 3000]]
PLAIN = "t,x,y\n0,1.5,-2\n0.25,-1e-9,3000\n"


def table_of(text, **options):
    return parse_table(text, "data.csv", known=("t", "time", "x", "y", "track_id"), **options)


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "t;x;y\n0;1,5;-2\n0,25;-1E-09;3000",
        "t;x;y\n0;1,5;-2\n0,25;-1,00E-09;3.000,0",
        "t;x;y\n0;1,5;-2\n0,25;-1E-09;3\u202f000",
        "t\tx\ty\t\n0\t1,5\t−2\t\n0,25\t–1e−9\t3000\t\n",
        " T ,  X ,Y (µm) \n 0 , 1.5 , -2 \n\n,,\n 0.25 , -1e-9 , +3000 \n",
        '"t","x","y"\n"0","1,5","-2"\n"0,25","-1e-9","3000"\n',
        "t    x (m)    y\n0\t\t1.5  -2\n  .25 -1D-9  3×10^3\n",
        "t x y\n0 1,5 -2\n0,25 -1e-9 3000\n",
        "sep=;\nt;x;y\n0;1.5;-2\n1/4;-1e-9;3000\n",
        "Run 3, as of 2024-01-02, final\n\n" + PLAIN,
        "Run 3,,\n,,\n" + PLAIN,
        "# t x y\n0 1.5 -2 # first\n# between\n0.25 -1e-9 3000\n",
        "t,x,y\n(s),(m),(m)\n0,1.5,-2\nt,x,y\n0.25,-1e-9,3000\n",
        "| t | x | y |\n|---|---|---|\n| 0 | 1.5 | -2 |\n| 0.25 | -1e-9 | 3000 |\n",
        ',t,note,x,y\n0,0,"two\n\nlines, ""quoted""",1.5,-2\n1,0.25,,-1e-9,3000\n',
    ],
)
def test_a_table_reads_the_same_however_it_is_laid_out(text):
    table = table_of(text)
    assert table.numbers([table.column(name) for name in "txy"]).tolist() == VALUES


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(write, encoding, ending):
    table = read_table(write("a.csv", PLAIN.replace("y", "µ").replace("\n", ending), encoding))
    assert (table.header, table.numbers().tolist(), table.lines.tolist()) == (("t", "x", "µ"), VALUES, [2, 3])


def test_a_code_page_is_read_with_a_warning(write):
    with pytest.warns(UserWarning, match="line 2.*Windows-1252"):
        assert read_text(write("a.csv", "a\ngeöffnet –1", "cp1252")) == "a\ngeöffnet –1"


def test_one_stray_byte_does_not_garble_the_rest(write):
    with pytest.warns(UserWarning, match="line 2"):
        assert read_text(write("a.csv", "öffnen\n".encode() + b"\xb5m")) == "öffnen\nµm"


def test_a_table_without_a_header_keeps_its_first_row():
    table = table_of("A title\n1 2 3\n4 5 6\n")
    assert (table.header, table.numbers().tolist()) == (None, [[1, 2, 3], [4, 5, 6]])


def test_four_header_rows_and_gaps():
    table = table_of(
        "LABEL,TRACK_ID,X,Q\nLabel,Track ID,X,Quality\nLabel,Track ID,X,Q\n,,(micron),(quality)\n"
        "ID1,,0.5,Infinity\nID2,7,NaN,1\n"
    )
    assert table.header[1] == "TRACK_ID"
    assert table.lines.tolist() == [5, 6]
    expected = [[math.nan, 0.5, math.inf], [7, math.nan, 1]]
    np.testing.assert_array_equal(table.numbers([1, 2, 3], allow_missing=True), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,x\n0,1\n\n1,abc\n", "line 4: 'abc' in column 'x' is not a number"),
        ("t,x\n0,1.2.3\n1,2\n2,3\n3,4\n", "line 2: '1.2.3'"),
        ("t,x\n0,abc\n1,2\n2,3\n3,4\n", "line 2: 'abc'"),
        ("0,oops,1\n1,2,3\n2,3,4\n3,4,5\n", "line 1: 'oops'"),
        ("t,x\n0,1\n#DIV/0!,2\n2,3\n", "line 3: '#DIV/0!'"),
        ("t,x\n0,1_0\n1,2\n", "line 2: '1_0'"),
        ("t,x\n0,1\n1,\n", "line 3: column 'x' has no value"),
        ("t,x\n0,1\n1,0,5\n", "line 3: this row has 3 cells.*decimal comma"),
        ("t\tx\n1\t1,234\n2\t5\n", "line 2: '1,234'.*could mean 1.234 or 1234"),
        ("t;x\n0,5;2\n1;1.234\n", "line 3: '1.234'.*could mean"),
        ("0,5\n0,75\n1,25\n", "line 1: '0,5' could be one number"),
        ('t,x\n0,"1\n1,2\n', "line 2: a quotation mark"),
        ('t x\n0 "\n1" 2\n2 3\n3 4\n', "line"),
        ("1," * 100_001, "limit is 100,000"),
        ("t,x\n", "no rows"),
        ("# nothing\n\n", "no rows"),
    ],
    ids=lambda text: text[:30],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_line(text, message):
    with pytest.raises(ModelError, match=f"data.csv.*{message}"):
        table_of(text).numbers()


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_gaps_anywhere_in_a_row(separator):
    table = table_of("t,x,y,z\n,−1.5,,\n1,NA,NA,NA\n2,,,3\n3,n/a".replace(",", separator))
    values = np.nan_to_num(table.numbers(allow_missing=True), nan=9).tolist()
    assert values == [[9, -1.5, 9, 9], [1, 9, 9, 9], [2, 9, 9, 3], [3, 9, 9, 9]]
    shorter = table.select(slice(3)).numbers(allow_missing=True)
    assert np.nan_to_num(shorter, nan=9).tolist() == values[:3]


def test_columns_that_are_missing_or_doubled():
    with pytest.raises(ModelError, match="did you mean 'position'"):
        table_of("t,postion\n0,1\n").column("position")
    with pytest.raises(ModelError, match=r"columns 1 and 2 \(from 0\) are both called"):
        table_of("t,x,x\n0,1,2\n").column("x")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04rest", "export the sheet"),
        (b"\0" * 100, "binary"),
        (b"a,b\n" * 3000 + b"\0c", "line 3001"),
    ],
)
def test_binary_files_are_named_as_such(write, content, message):
    with pytest.raises(ModelError, match=message):
        read_text(write("a.csv", content))


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as stream:
        stream.truncate(2**30 + 1)
    with pytest.raises(ModelError, match="limit of 1,024 MiB"):
        read_text(tmp_path / "huge.csv")


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("0,1.5\n2,0", None),
        ("Rates at 300 K\n\n0;1,5\n2;0\n", None),
        ("My rates,\n0,1.5\n2,0", None),
        ("a,b\n0,1.5\n2,0", ("a", "b")),
        ("```csv\nState,A,B\na,0,１．５\nb,2,0\n```", ("a", "b")),
        ("a,0,1.5\nb,2,0", ("a", "b")),
        (",a,b\na,0,1.5\nb,2,0", ("a", "b")),
        ("A title\nfrom\\to,b,a\na,1.5,0\nb,0,2", ("a", "b")),
        ("   a  b\na  0  1.5\nb  2  0", ("a", "b")),
        (",,,\n,,a,b\n,a,,1.5\n,b,2,\n", ("a", "b")),
        (",1,2\n1,0,1.5\n2,2,0", ("1", "2")),
        ("state,0,1\n0,0,1.5\n1,2,0", ("0", "1")),
    ],
)
def test_matrices_with_and_without_labels(text, labels):
    matrix = parse_matrix(text, "m.csv", is_sparse=True)
    assert (matrix.values.tolist(), matrix.labels) == ([[0, 1.5], [2, 0]], labels)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1,2\n3,4\n5,6,7", "line 2: this row has 2 cells"),
        (",a,b\na,0,1\nc,2,0", "line 1: the columns are labelled"),
        (",a,b\na,0,1\na,2,0", "line 3: the label 'a' occurs twice"),
        ("0,1\nnan,0", "line 2"),
        ("0,1\ninf,0", "line 2.*finite"),
        ("O,1,2\n3,0,4\n5,6,0", "line 1"),
    ],
)
def test_bad_matrices(text, message):
    with pytest.raises(ModelError, match=message):
        parse_matrix(text, "m.csv")


@given(st.floats(allow_nan=False), st.sampled_from(".,"))
def test_every_float_reads_back_under_either_mark(value, mark):
    assert readings(repr(value).replace(".", mark).replace("-", "−"))[mark] == value


@given(
    st.lists(st.lists(st.floats(-1e30, 1e30), min_size=3, max_size=3), min_size=1, max_size=6),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("  ", "."), (" ", ",")]),
    st.sampled_from(["", "t x y\n"]),
)
def test_random_tables_read_back_exactly(rows, marks, header):
    separator, decimal = marks
    lines = (separator.join(f"{value:.17e}".replace(".", decimal) for value in row) for row in rows)
    assert table_of(header.replace(" ", separator) + "\n".join(lines)).numbers().tolist() == rows
