import csv
import math
from pathlib import Path

import numpy as np
import pytest

import nessfp as nf

TWO_STATES = 'transitions = [["a", "b", 1], ["b", "a", 3]]\n'
TRAP = "drift = '-x'\ndiffusion = 1\n[solve]\nmethod = 'chain'\n[grid]\nbounds = [-8, 8]\nshape = 400\n"


def test_the_printed_currents_of_emre_give_the_published_fluxes(run):
    """The rates are those of doi 10.1085/jgp.201912437."""
    result = run("solve examples/emre_rates.csv")
    rows = (line.split() for line in result.out.split("K*")[1].splitlines()[3:])
    currents = {(int(origin), int(end)): float(current) for origin, end, current, _ in rows}
    assert (result.status, result.err) == (0, "")
    assert currents[7, 1] + currents[8, 2] == pytest.approx(0.104362158692, rel=1e-8)
    assert currents[8, 2] - currents[4, 6] == pytest.approx(-0.103842875646, rel=1e-8)
    fluxes = run("solve examples/emre.toml --json").json["fluxes"]
    assert fluxes == pytest.approx({"proton": 0.104362158692, "drug": -0.103842875646}, rel=1e-8)


def test_json_of_a_chain_spells_infinity_as_text(run, write):
    write("ring.csv", "from,to,rate\na,b,2\nb,c,2\nc,a,2\nlost,a,1\n")
    result = run("solve ring.csv --json").json
    assert result["probabilities"] == pytest.approx({"a": 1 / 3, "b": 1 / 3, "c": 1 / 3, "lost": 0})
    assert result["currents"]["b"] == pytest.approx({"a": -2 / 3, "c": 2 / 3})
    assert (result["entropy_production"], result["log_probabilities"]["lost"]) == ("inf", "-inf")


def test_set_out_and_json_of_a_linear_model(run):
    result = run("solve examples/gyrator.toml --set u=1/4 --set T2=1 --json --out state.npz")
    assert result.json["entropy_production"] == pytest.approx(1 / 64)
    assert result.json["covariance"] == nf.load("state.npz").covariance.tolist()
    assert result.err == "wrote state.npz\n"


def test_a_linear_model_on_a_grid_to_a_tolerance(run):
    result = run("solve examples/gyrator.toml --method chain --shape 32 --rtol 1e-3 --json").json
    assert abs(result["entropy_production"] - 0.28125) <= result["error"]["entropy_production"] < 3e-4
    assert np.shape(result["current"]) == (*result["grid"]["shape"], 2)
    assert "±" in run("solve examples/gyrator.toml --method chain --shape 32 --rtol 1e-2").out


def test_an_undefined_entropy_production_is_said_to_be_so(run, write):
    write("m.toml", "drift = ['v', '-x - v']\nvariables = ['x', 'v']\nnoise = [0, 2]\n[grid]\nshape = 48")
    assert run("solve m.toml --json").json["entropy_production"] is None
    assert "undefined" in run("solve m.toml").out


def test_time_and_escape_of_a_chain(run, write):
    tables = "[evolve]\nstart = 'a'\ntimes = [0, 0.25]\n[spectrum]\ncount = 2\n[passage]\ntargets = 'a'"
    write("m.toml", TWO_STATES + tables)
    result = run("solve m.toml --json --out s.csv").json
    assert result["evolve"]["probabilities"]["b"] == pytest.approx([0, (1 - math.exp(-1)) / 4])
    assert [value["real"] for value in result["spectrum"]["eigenvalues"]] == pytest.approx([0, -4])
    assert result["passage"]["values"] == pytest.approx({"a": 0, "b": 1 / 3})
    assert Path("s.evolve.csv").read_text(encoding="utf-8").startswith("time,a,b\n0.0,1.0,0.0\n")


def test_a_committor_needs_no_unique_steady_state(run, write):
    game = "transitions = [[1, 0, 1], [1, 2, 3]]\n[committor]\nsources = 0\ntargets = [2]\n"
    write("m.toml", game)
    assert "2 closed classes" in run("solve m.toml").err
    write("m.toml", game + "[solve]\nsteady_state = false")
    assert run("solve m.toml --json").json["committor"]["values"]["1"] == pytest.approx(0.75)


def test_time_and_escape_on_a_grid(run, write):
    write(
        "m.toml",
        TRAP + "[evolve]\nstart = 'exp(-(x - 1)^2/2)'\ntimes = {stop = 1, count = 2}\n[spectrum]\ncount = 3\n"
        "[passage]\ntargets = 'abs(x) > 2'\nat = 0\n"
        "[committor]\nsources = 'x_min'\ntargets = 'x_max'\nat = [0]",
    )
    result = run("solve m.toml --json --out s.npz").json
    assert np.ravel(result["evolve"]["mean"]) == pytest.approx([1, math.exp(-1)], rel=1e-3)
    assert [value["real"] for value in result["spectrum"]["eigenvalues"]] == pytest.approx(
        [0, -1, -2], abs=2e-3
    )
    assert result["passage"]["values_at"] == pytest.approx([4.5016024], rel=1e-3)
    assert result["committor"]["values_at"] == pytest.approx([0.5])
    assert nf.load("s.passage.npz").at(0) == result["passage"]["values_at"][0]


def test_a_passage_time_to_a_tolerance_has_its_error(run, write):
    write("m.toml", TRAP + "[passage]\ntargets = 'abs(x) > 2'\nat = 0\nrtol = 1e-5")
    result = run("solve m.toml --json").json["passage"]
    assert result["values_at"] == pytest.approx([4.5016024], rel=1e-5)
    assert np.shape(result["error"]) == np.shape(result["values"])


def test_absorbing_walls(run, write):
    write(
        "m.toml",
        "drift = 0\ndiffusion = 1\n[solve]\nmethod = 'chain'\n[grid]\nbounds = [0, 'pi']\nshape = 100\n"
        "[evolve]\nstart = 'sin(x)'\ntimes = 1\nabsorbing = 'walls'\n"
        "[spectrum]\ncount = 2\nabsorbing = 'x_min'",
    )
    result = run("solve m.toml --json").json
    assert result["evolve"]["survival"] == pytest.approx([math.exp(-1)], rel=1e-3)
    assert [value["real"] for value in result["spectrum"]["eigenvalues"]] == pytest.approx(
        [-0.25, -2.25], rel=1e-3
    )


def test_time_and_marginals_of_a_linear_model_are_exact(run, write):
    write(
        "m.toml",
        "force = [[1, -2], [0, 2.5]]\nnoise = 5\nvariables = ['p', 'q']\n"
        "[evolve]\nstart = [1, 0]\ntimes = [1]\n"
        "[spectrum]\ncount = 6\n[views]\nmarginals = ['q']",
    )
    result = run("solve m.toml --json").json
    assert result["evolve"]["mean"][0] == pytest.approx([math.exp(-1), 0])
    assert [value["real"] for value in result["spectrum"]["eigenvalues"]] == [0, -1, -2, -2.5, -3, -3.5]
    assert result["marginal_q"]["covariance"] == [[pytest.approx(1)]]


def test_views_are_saved_as_tables(run, write):
    write("m.toml", TRAP + "[views]\nfields = ['landscape', 'velocity']")
    assert run("solve m.toml --out s.csv").status == 0
    with open("s.landscape.csv", encoding="utf-8") as stream:
        rows = [(float(row["x"]), float(row["landscape"])) for row in csv.DictReader(stream)]
    position, landscape = np.transpose(rows)
    np.testing.assert_allclose(landscape, position**2 / 2 + math.log(2 * math.pi) / 2, atol=1e-9)


def test_each_result_gets_a_figure(run, write):
    write("m.toml", TWO_STATES + "[evolve]\nstart = {a = 1}\ntimes = [0, 1]\n[passage]\ntargets = 'a'")
    assert run("solve m.toml --plot f.svg").status == 0
    assert "first passage" in Path("f.passage.svg").read_text(encoding="utf-8")
    write(
        "m.toml",
        "force = [[1, 1, 0], [0, 1, 0], [0, 0, 1]]\nnoise = 1\nvariables = ['a1', 'b2', 'c3']\n"
        "[views]\naxes = ['c3', 'a1']\nslice = {b2 = 0.5}",
    )
    assert run("solve m.toml --plot f.svg").status == 0
    assert "c3" in Path("f.svg").read_text(encoding="utf-8")


def test_a_long_table_shows_its_largest_rows(run, write):
    steps = "".join(f"s{site},s{site + 1},2\ns{site + 1},s{site},1\n" for site in range(99))
    write("line.csv", "from,to,rate\n" + steps)
    printed = run("solve line.csv").out
    assert "largest of 100" in printed
    assert "s99  0.5\n" in printed
    assert printed.endswith("Net currents K*\n  none\n")


def test_labels_are_no_markup_and_no_escape_codes(run, write):
    write("m.csv", "from,to,rate\n[bold]a[/x],\x1b[2Jb,1\n\x1b[2Jb,[bold]a[/x],2\n")
    printed = run("solve m.csv").out
    assert "[bold]a[/x]" in printed
    assert "\x1b" not in printed
    write("m.toml", 'kind = "\\u001b[2J"')
    assert "\x1b" not in run("solve m.toml").err


@pytest.mark.parametrize("mean", ["[[1, 2], [3, 4]]", "[[1, 2]]", "[[1], [2]]"])
@pytest.mark.parametrize(("command", "key"), [("solve", "force"), ("design", "covariance")])
def test_a_mean_with_two_axes_is_refused(run, write, command, key, mean):
    write("m.toml", f'kind = "linear"\n{key} = [[1, 0], [0, 1]]\nnoise = 1\nmean = {mean}')
    result = run(f"{command} m.toml")
    assert (result.status, result.out) == (2, "")
    assert "line 4: mean has the shape" in result.err


@pytest.mark.parametrize(("key", "cure"), [("rates", "master_matrix"), ("master_matrix", "rates")])
def test_a_transposed_generator_is_pointed_to_its_key(run, write, key, cure):
    matrix = {"rates": [[-1, 2], [1, -2]], "master_matrix": [[-1, 1], [2, -2]]}[key]
    write("m.toml", f'kind = "chain"\n{key} = {matrix}')
    assert run("solve m.toml").err.endswith(f"give it under the key {cure}\n")
    write("m.toml", f'kind = "chain"\n{cure} = {matrix}')
    assert run("solve m.toml --json").json["probabilities"] == pytest.approx({"0": 2 / 3, "1": 1 / 3})
