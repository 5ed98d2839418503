import math
import pickle

import numpy as np
import pytest

import nessfp as nf
from nessfp.continuum import Mesh
from nessfp.io.model_file import read_model_file
from nessfp.io.model_file.reading import with_parameters

LINEAR = 'kind = "linear"\nforce = [[1, -2], [0, 3]]\ndiffusion = 1\n'
LANGEVIN = 'kind = "langevin"\ndrift = ["-k*x", "-y"]\nnoise = 1\n[parameters]\nk = 2\n'
CHAIN = 'kind = "chain"\ntransitions = [["a", "b", 1], ["b", "a", 3]]\n'


def test_parameters_reach_the_entries_of_a_linear_model(examples):
    file = read_model_file(examples / "gyrator.toml")
    assert file.steady_state().entropy_production == pytest.approx(0.28125)
    changed = with_parameters(with_parameters(pickle.loads(pickle.dumps(file)), {"u": "1/4"}), {"T1": 3})
    assert changed.steady_state().entropy_production == pytest.approx(2.5**2 / 16 / 3)


def test_an_override_reaches_derived_parameters_in_any_order(write):
    text = 'transitions = [[1, 2, "up"], [2, 1, "lambda"]]\n'
    text += '[parameters]\nup = "lambda*exp(E)"\nlambda = 2\nE = 0'
    state = nf.load(write("m.toml", text), {"E": "log(3)"}).steady_state()
    assert (state.states, state.probabilities.tolist()) == ((1, 2), pytest.approx([0.25, 0.75]))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (LINEAR.replace("\n", "\r\n"), "utf-8-sig"),
        (LINEAR, "utf-16"),
        ("Kind = “Linear”\nFORCE = [[1., −2], [.0, “3”]]\ndiffusion\u00a0= 1,0 # remark\n", "utf-8"),
        ('force = [[1, "−2"], [0, 3]]\nsigma = "sqrt(2)"\nformat_version = 1', "utf-8"),
        ('force = "force.csv"\nnoise = "noise.txt"', "utf-8"),
    ],
)
def test_a_model_file_as_people_save_it(write, text, encoding):
    write("force.csv", "Force\n1,0;−2\n0;3\n")
    write("noise.txt", "2 2\n")
    state = nf.load(write("m.toml", text, encoding)).steady_state()
    np.testing.assert_allclose(state.covariance, [[4 / 3, 1 / 6], [1 / 6, 1 / 3]])


@pytest.mark.parametrize(
    ("text", "is_discrete"),
    [
        ('transitions = [{from = "a", to = "b", rate = 0.1}, {from = "b", to = "a", rate = "3/10"}]', False),
        ('transitions = "rates.csv"', False),
        ('rates = [[0, 0.1], [0.3, 0]]\nstates = ["a", "b"]', False),
        ('master_matrix = "w.csv"', False),
        ('transition_matrix = [[0.9, 0.1], [0.3, 0.7]]\nstates = ["a", "b"]', True),
        ('transitions = [["b", "a", 0.3], ["a", "b", 0.1]]\ndiscrete = true\nstates = ["a", "b"]', True),
    ],
)
def test_every_way_to_give_a_chain(write, text, is_discrete):
    write("rates.csv", "from,to,rate\na,b,0.1\nb,a,0.3")
    write("w.csv", ",a,b\na,-0.1,0.3\nb,0.1,-0.3")
    chain = nf.load(write("m.toml", text))
    assert (chain.states, chain.is_discrete) == (("a", "b"), is_discrete)
    assert chain.rates.toarray().tolist() == [[0, 0.1], [0.3, 0]]


def test_a_named_table_is_read_only_once(write):
    table = write("force.csv", "2")
    file = read_model_file(write("m.toml", 'force = "force.csv"\nnoise = "N"\n[parameters]\nN = 1'))
    table.unlink()
    assert with_parameters(file, {"N": 8}).steady_state().covariance.item() == pytest.approx(2)
    assert table in file.inputs


def test_averages_and_fluxes_of_a_chain(write):
    text = (
        "rates = [[0, 2, 1], [1, 0, 2], [2, 1, 0]]\n[averages]\nheight = [0, 1, 5]\nlast = {2 = 6}\n"
        '[fluxes]\nturns = [[0, 1]]\njumps = [[0, 1, 2], ["1", "0", 2]]'
    )
    file = read_model_file(write("m.toml", text))
    expected = {"height": 2, "last": 2, "turns": 1 / 3, "jumps": 2}
    assert file.measure(file.steady_state()) == pytest.approx(expected)


def test_averages_of_a_linear_model_are_exact(write):
    text = LINEAR + 'mean = [1, 0]\n[averages]\ncross = "x*y"\nfourth = "y^4"\nwave = "cos(x - 1)"\none = "1"'
    file = read_model_file(write("m.toml", text))
    expected = {"cross": 1 / 6, "fourth": 1 / 3, "wave": math.exp(-2 / 3), "one": 1}
    assert file.measure(file.steady_state()) == pytest.approx(expected, rel=1e-9)


def test_rough_gaussian_averages(write):
    file = read_model_file(write("m.toml", f'{LINEAR}[averages]\nstep = "y > 0.3"\nsize = "abs(y)"'))
    expected = {"step": math.erfc(0.3 * math.sqrt(1.5)) / 2, "size": math.sqrt(2 / (3 * math.pi))}
    assert file.measure(file.steady_state()) == pytest.approx(expected, rel=1e-6)


def test_a_periodic_axis_with_a_formula_for_its_bounds(write):
    text = (
        'variables = ["theta"]\ndrift = "w"\ndiffusion = 0.5\n[parameters]\nw = 2\n'
        '[solve]\nmethod = "chain"\n'
        '[grid]\nbounds = [0, "2*pi"]\nshape = 64\nperiodic = ["theta"]\n'
        '[fluxes]\nturns = {variable = "theta", position = "pi"}'
    )
    file = read_model_file(write("m.toml", text))
    state = file.steady_state()
    assert file.measure(state)["turns"] == pytest.approx(1 / math.pi)
    assert (state.method, state.entropy_production) == ("chain", pytest.approx(8, rel=1e-2))


@pytest.mark.parametrize(("convention", "power"), [("Itô", 2), ("stratonovich", 1), ("isothermal", 0)])
def test_conventions(write, convention, power):
    text = f'drift = 0\nsigma = "x"\nconvention = "{convention}"\n[grid]\nbounds = [1, 2]\nshape = 100'
    state = nf.load(write("m.toml", text)).steady_state(method="chain")
    flat = state.density * state.grid.points[:, 0] ** power
    assert np.ptp(flat) < 1e-4 * flat.mean()


def test_odd_variables_by_name(write):
    text = 'variables = ["q", "p"]\nforce = [[0, -1], [1, 1]]\nnoise = [0, 2]\nodd = ["p"]'
    assert nf.load(write("m.toml", text)).steady_state().entropy_production == pytest.approx(0, abs=1e-12)


def test_a_mask_follows_the_parameters(write):
    path = write("m.toml", LANGEVIN + '[grid]\nbounds = [[-2, 2], [-2, 2]]\nmask = "x^2 + y^2 < k^2"')
    grid = read_model_file(path, {"k": 1}).grid
    assert grid.mask.sum() * grid.cell_volume == pytest.approx(math.pi, rel=0.01)


def test_an_annulus_and_a_saved_mesh(write, tmp_path, assert_same, needs_gmsh):
    table = '[mesh]\nshape = "annulus"\ninner_radius = 1\nouter_radius = "k"\ncell_size = 0.3'
    model = nf.load(write("m.toml", LANGEVIN + table))
    assert model.grid.cell_volume.sum() == pytest.approx(3 * math.pi, rel=0.01)
    nf.save(model, tmp_path / "again.toml")
    assert nf.load(tmp_path / "again.toml").grid.ring == model.grid.ring
    nf.save(model.grid, tmp_path / "mesh.npz")
    assert_same(nf.load(write("n.toml", LANGEVIN + '[mesh]\nfile = "mesh.npz"')).grid, model.grid)


def test_any_fipy_mesh_through_a_file(write, tmp_path):
    import fipy

    nf.save(Mesh.from_fipy(fipy.Grid1D(dx=np.linspace(0.5, 1.5, 100) / 100)), tmp_path / "mesh.npz")
    model = nf.load(write("m.toml", 'drift = -1\ndiffusion = 1\n[mesh]\nfile = "mesh.npz"'))
    assert model.steady_state().mean.item() == pytest.approx(0.418023, abs=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LINEAR.replace("diffusion", "difusion"), "line 3: unknown key 'difusion'; did you mean 'diffusion'"),
        (LINEAR.replace("linear", "linaer"), "line 1.*did you mean 'linear'"),
        ("forse = 1\nnoise = 1", "line 1.*did you mean 'force'"),
        (LINEAR + "noise = 1", "exactly one of noise, diffusion, sigma; found noise and diffusion"),
        (LINEAR + "Force = 1", "given twice"),
        (LINEAR + "force = 1", "line 4.*defined twice"),
        (LINEAR.replace("[0, 3]", "[0]"), "line 2: force has rows of unequal length"),
        (LINEAR.replace("3]", "nan]"), "line 2.*finite"),
        (LINEAR.replace("3]", "true]"), "line 2: force holds True"),
        (LINEAR.replace("3]", '"k"]'), "line 2.*'k'"),
        (LINEAR.replace("= 1\n", "= [[1, 0.5], [0, 1]]\n"), "line 3: diffusion is not symmetric"),
        (LINEAR.replace("= 1\n", "= 1,500\n"), "line 3.*decimal point"),
        (LINEAR.replace("= 1\n", "= 2*pi\n"), "line 3.*quotation marks"),
        ("My model\n" + LINEAR, "line 1.*needs # before it"),
        (LINEAR + 'odd = ["v"]', "line 4: unknown variable 'v'"),
        (LINEAR + 'variables = ["x"]', "line 4: variables has 1 names"),
        (LINEAR + "format_version = 3", "newer nessfp"),
        ('force = "absent.csv"\nnoise = 1', "line 1: there is no file"),
        ("force = " + "[" * 20 + "1" + "]" * 20, "more than 16 deep"),
        ("force = " + "[" * 5000, "more than 16 deep"),
        ("a" + ".a" * 100_000 + " = 1", "more than 16 deep"),
        ("force = 1,\n" + '\\"' * 200_000, "line 1"),
        ("force = " + "9" * 5000, "thousands of digits"),
        (LANGEVIN + 'a = "b"\nb = "a"', "defined by each other"),
        (LANGEVIN + 'variables = ["x", "y"]', "line 6.*belong above"),
        (LANGEVIN.replace("-y", "__import__('os').getcwd()"), "line 2"),
        (LANGEVIN + "[grid]\nbounds = [[0, 1]]", "line 7: bounds needs one pair"),
        (LANGEVIN + "[grid]\nbounds = [[0, 1], [0, 1]]\nshape = 1e6", "line 8.*GiB"),
        (LANGEVIN + '[grid]\nodd = "y"', "line 7.*move it above"),
        (LANGEVIN + "[grid]\nshpae = 4", "line 7.*did you mean 'shape'"),
        (LANGEVIN + "[evolve]\nstart = [0, 0]", "line 6: the key times is missing"),
        (LANGEVIN + "[evolve]\nstart = [0, 0]\ntimes = {stop = 1, count = 1e12}", "GiB"),
        (CHAIN.replace("3]", "-3]"), "line 2: entry 2 of transitions.*negative"),
        (CHAIN.replace(", 3]", "]"), r"line 2: entry 2.*\[from, to, number\]"),
        (CHAIN + '[fluxes]\nout = [["a", "B"]]', "line 4: unknown state 'B'; did you mean 'b'"),
        (CHAIN + "states = 1000000000000", "GiB"),
        ("covariance = 1", "nessfp design"),
        ("", "kind is missing"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_bad_file_is_refused_with_its_line_and_the_cause(write, text, message):
    with pytest.raises(nf.ModelError, match=f"m.toml.*{message}"):
        nf.load(write("m.toml", text))


def test_bad_overrides(examples):
    with pytest.raises(nf.ModelError, match="unknown parameter 't1'; did you mean 'T1'"):
        nf.load(examples / "gyrator.toml", {"t1": 1})
    with pytest.raises(nf.ModelError, match="cannot set u to 'half'"):
        nf.load(examples / "gyrator.toml", {"u": "half"})
    with pytest.raises(nf.ModelError, match="has no parameters"):
        nf.load(examples / "emre_rates.csv", {"k": 1})
