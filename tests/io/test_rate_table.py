import csv
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nessfp as nf
from nessfp.io.tables.csv_writer import cell_from_text, text_from_cell
from nessfp.io.tables.rates import parse_chain


def test_the_published_fluxes_of_emre(examples):
    """The rates are those of doi 10.1085/jgp.201912437."""
    state = nf.load(examples / "emre_rates.csv").steady_state()
    proton = state.flux({("7", "1"): 1, ("8", "2"): 1})
    assert proton == pytest.approx(0.104362158692, rel=1e-8)
    assert state.flux({("8", "2"): 1, ("6", "4"): 1}) == pytest.approx(-0.103842875646, rel=1e-8)
    assert state.entropy_production == pytest.approx(proton * math.log(10), rel=1e-8)


@pytest.mark.parametrize(
    "text",
    [
        "from,to,rate\n01,1.0,0.25\n1.0,01,1000\n",
        "Rates of my model;;\n\nFROM ; To ; Rate (1/s)\n01;1.0;0,25\n;;\n1.0;01;1,00E+03\n",
        "rate,note,to,from\n0.25,fast,1.0,01\n1000,,01,1.0\n",
        "from,to,rate\n,,1/s\n01,1.0,0.25\n1.0,01,1000\n",
        "# from to rate\n01 1.0 0.25\n1.0 01 1e3\n",
        ",source,target,k\n0,01,1.0,.25\n1,1.0,01,1000.\n",
        "from,01,1.0\n01,0,0.25\n1.0,1000,0\n",
        ",01,1.0\n01,-0.25,0.25\n1.0,1000,-1000\n",
    ],
)
@pytest.mark.filterwarnings("ignore:.*'note' is ignored")
def test_labels_stay_text_in_every_layout(text):
    chain = parse_chain(text, "rates.csv")
    assert (chain.states, chain.rates.toarray().tolist()) == (("01", "1.0"), [[0, 0.25], [1000, 0]])


def test_labels_that_other_readers_take_for_missing_values_or_split():
    chain = parse_chain("from,to,rate\nNA,open 1,1\nopen 1,nan,2\nnan,NA,3\n", "rates.csv")
    assert chain.states == ("NA", "open 1", "nan")


def test_labels_that_look_the_same_are_one_state():
    chain = parse_chain("from,to,rate\nö 1,b,1\nb,o\u0308\u00a01\u200b,2\n", "rates.csv")
    assert chain.states == ("ö 1", "b")


def test_a_matrix_whose_states_are_named_like_columns():
    assert parse_chain(",source,target\nsource,0,1\ntarget,2,0\n", "rates.csv").states == ("source", "target")


def test_a_column_of_probabilities_means_discrete_time():
    chain = parse_chain("from,to,probability\na,a,0.9\na,b,0.1\nb,a,0.3\n", "steps.csv")
    np.testing.assert_allclose(chain.transition_matrix.toarray(), [[0.9, 0.1], [0.3, 0.7]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to,rate\na,b,1\nb,a,−2\n", "line 3: the rate -2 from 'b' to 'a' must not be negative"),
        ("from,to,rate\na,b,1\nb,a,inf\n", "line 3.*finite"),
        ("from,to,rate\na,b,fast\nb,a,1\nb,c,1\nc,b,1\n", "line 2: 'fast'"),
        ("from,to,rate\na,b,\nb,a,1\nb,c,1\nc,b,1\n", "line 2.*no value"),
        ("from,to,rate\na,b\nb,a,1\nb,c,1\nc,b,1\n", "line 2.*no value"),
        ("from,to,rate\na,b,1\nb,a,1\na,b,3\n", "line 4.*second time.*line 2"),
        ("from,to,rate\na,a,1\n", "line 2.*leads nowhere"),
        ("from,to,rate\na,,1\n", "line 2: the column 'to' is empty"),
        ("from,to,rate\na,b,0,5\nb,a,1\n", "line 2.*decimal comma"),
        ("from,to,rtae\na,b,1\n", "line 1.*did you mean 'rate' for 'rtae'"),
        ("from,to,rate\n#1,b,1\nb,#1,2\n", "line 2: this could be a comment"),
        ("from,to,probability\na,b,0.7\na,c,0.7\n", "line 2.*sum to 1.4"),
        ("from,to,probability\na,a,0.5\na,b,0.1\n", "sum to 0.6"),
        ("a,b,1\nb,a,2\n", "needs the header from,to,rate"),
        ("1,2,1\n2,3,1\n3,1,2\n", "needs the header from,to,rate"),
        ("-1,2\n1,-2\n", "master_matrix"),
        ("time,x\n0,1\n1,2\n2,3\n", "nessfp fit"),
    ],
)
def test_bad_tables_are_refused_with_the_file_and_the_cause(text, message):
    with pytest.raises(nf.ModelError, match=f"rates.csv.*{message}"):
        parse_chain(text, "rates.csv")


def test_saved_labels_are_no_formulas_and_read_back(tmp_path):
    labels = [
        "=1+1",
        "+x",
        "-1",
        "@SUM(A1)",
        "\t=2",
        "#3",
        "'=4",
        "'plain",
        " a ",
        "",
        'b,"c";',
        "d\r\ne",
        "f # g",
    ]
    chain = nf.Chain(dict.fromkeys(zip(labels, labels[1:] + labels[:1], strict=True), 1.5))
    nf.save(chain.steady_state(), tmp_path / "state.csv")
    with open(tmp_path / "state.csv", newline="", encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream))
    assert not any(row[end].startswith(tuple("=+-@\t\r")) for row in rows for end in ("from", "to"))
    assert [float(row["current"]) for row in rows] == pytest.approx([1.5 / len(labels)] * len(labels))
    assert nf.load(tmp_path / "state.csv").states == tuple(labels)


@given(st.text("'\"=\\ a\n\ufeff", max_size=6) | st.text(max_size=6))
def test_any_text_survives_its_escape(text):
    assert text_from_cell(cell_from_text(text).strip()) == text


@pytest.mark.parametrize("build", [nf.Chain, nf.Chain.from_transition_matrix])
def test_a_saved_table_keeps_the_order_of_states_and_those_without_transitions(tmp_path, assert_same, build):
    steps = np.array([[0.9, 0, 0.1], [0, 1, 0], [1 / 3, 0, 2 / 3]])
    chain = build(steps - np.diag(steps.diagonal()) * (build is nf.Chain), ["a", "alone", "c"])
    nf.save(chain, tmp_path / "chain.csv")
    assert_same(nf.load(tmp_path / "chain.csv"), chain)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("from,to,rate\nopen,shut,1\nshut,Open,3\n", "'open' and 'Open' count as two states"),
        ("from,to,rate\n1,2,1\n2,1.0,3\n", "'1' and '1.0' count as two states"),
        ("from,to,rate,Reverse rate\na,b,1,2\nb,c,1,2\n", "'Reverse rate' is ignored"),
        ("from,to,rate,k2,note\na,b,1,2,\nb,c,1,2,\n", "'k2', 'note' are ignored"),
    ],
)
def test_likely_slips_are_warned_of(text, message):
    with pytest.warns(UserWarning, match=message):
        assert len(parse_chain(text, "rates.csv").states) == 3


@pytest.mark.filterwarnings("error")
def test_labels_may_differ_in_case_alone():
    chain = parse_chain("from,to,rate\na,A,1\nA,a,3\n", "rates.csv")
    assert chain.steady_state().probabilities == pytest.approx([0.75, 0.25])
