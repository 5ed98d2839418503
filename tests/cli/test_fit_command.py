import json

import numpy as np
import pytest
from scipy.signal import lfilter

import nessfp as nf
from nessfp.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kicks = np.random.default_rng(0).normal(size=(6000, 6))
    # x + iy decays at the rate 1 and turns at 2, with N = 1.
    spiral = lfilter(
        [np.sqrt(-np.expm1(-0.2) / 2)], [1, -np.exp(-0.1 + 0.2j)], kicks[:, 0] + 1j * kicks[:, 1]
    )
    times = np.arange(6000) / 10
    np.savetxt("trap.txt", np.column_stack([times, spiral.real + 5, spiral.imag]), header="time a.x $b$")
    np.savetxt("ring.txt", np.column_stack([np.cumsum(0.05 + 0.1 * kicks, axis=0), times]), fmt="%.6g")
    states = np.cumsum(np.where(kicks[:, 0] < 0.43, 1, -1)) % 3
    (tmp_path / "jumps.csv").write_text(
        "state,dwell\n" + "".join(f"s{state},0.5\n" for state in states), encoding="utf-8"
    )

    def run_command(line, status=0):
        assert main(["fit", *line.split()]) == status
        return capsys.readouterr()

    return run_command


def test_a_linear_fit_as_json_and_as_a_model_file(run):
    result = json.loads(run("trap.txt --json --out model.toml").out)
    assert np.all(np.abs(np.array(result["force"]) - [[1, 2], [-2, 1]]) < 4 * np.array(result["force_error"]))
    assert result["noise"] == pytest.approx(np.eye(2), abs=0.06)
    assert result["entropy_production"] == pytest.approx(8, abs=3 * result["entropy_production_error"])
    model = nf.load("model.toml")
    assert (model.force.tolist(), model.mean.tolist()) == (result["force"], result["mean"])


def test_values_are_printed_to_the_digits_of_their_errors(run):
    table = np.loadtxt("trap.txt")
    np.savetxt("metres.txt", table * [1, 1e-9, 1])
    result, output = json.loads(run("metres.txt --json").out), run("metres.txt").out
    assert f"({result['mean'][0] * 1e9:.3f} ± {result['mean_error'][0] * 1e9:.3f})e-09" in output
    assert f"{result['force'][0][0]:.3f} ± {result['force_error'][0][0]:.3f}" in output


def test_tracks_on_a_ring(run):
    assert "--wide --period 2pi" in run("ring.txt", status=2).err
    assert "--period 2pi" in run("ring.txt --wide", status=2).err
    output = run("ring.txt --wide --period 2pi --json --out ring.toml")
    result = json.loads(output.out)
    assert "took column 6" in output.err
    assert result["force"][0][0] == pytest.approx(0, abs=4 * result["force_error"][0][0])
    assert result["noise"][0][0] == pytest.approx(0.1, rel=0.03)
    assert result["mean_velocity"][0] == pytest.approx(0.5, rel=0.03)
    assert result["solved"]["mean_velocity"] == pytest.approx(result["mean_velocity"], rel=0.01)
    state = nf.load("ring.toml").steady_state(method="chain")
    assert state.entropy_production == pytest.approx(0.5**2 / 0.05, rel=0.06)


def test_odd_variables_reach_the_model_file(run):
    result = json.loads(run("trap.txt --odd 1 --json --out model.toml").out)
    assert result["odd"] == list(nf.load("model.toml").odd) == [1]
    assert result["entropy_production_interval"][0] == 0  # the turning is now that of an oscillator


def test_observed_jumps(run):
    result = json.loads(run("jumps.csv --json --out chain.toml").out)
    rates = {(source, target): rate for source, target, rate in result["rates"]}
    assert (rates["s0", "s1"], rates["s1", "s0"]) == pytest.approx((4 / 3, 2 / 3), abs=0.07)
    assert nf.load("chain.toml").steady_state().entropy_production == pytest.approx(
        2 / 3 * np.log(2), rel=0.2
    )


@pytest.mark.parametrize(
    ("line", "heading"),
    [
        ("trap.txt --measurement-noise", "Measurement noise"),
        ("trap.txt --noise-degree 1 --bins 12", "N[a_x, b]"),
        ("ring.txt --wide --variables phi --period phi=2*pi", "sin(phi)"),
        ("jumps.csv", "95% interval"),
    ],
)
def test_reports_figures_and_saved_fits(run, tmp_path, line, heading):
    output = run(f"{line} --plot fit.svg --out fit.npz").out
    assert heading in output
    assert "broken (p < 1e-06)" in output
    fit = nf.load("fit.npz")
    assert f"entropy production {fit.entropy_production:.3g}" in (tmp_path / "fit.svg").read_text(
        encoding="utf-8"
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("absent.csv", "no file"),
        ("trap.txt --model lineal", "did you mean 'linear'"),
        ("trap.txt --model linear --degree 3", "--degree does not apply"),
        ("trap.txt --degree 3 --odd 1", "--odd does not apply"),
        ("trap.txt --odd v", "--odd"),
        ("trap.txt --model chain", "--state"),
        ("jumps.csv --model linear", "--model chain"),
        ("trap.txt --out trap.txt", "never overwritten"),
        ("trap.txt --dt soon", "--dt"),
        ("ring.txt --wide --period 2pi --model linear", "--model field"),
    ],
)
def test_bad_input_exits_with_two(run, line, cause):
    assert cause in run(line, status=2).err


def test_a_mask_file_is_aligned_by_its_labels(run, tmp_path):
    (tmp_path / "edges.csv").write_text(",q,p\nq,1,0\np,1,1\n", encoding="utf-8")
    output = run("trap.txt --variables p,q --mask edges.csv --diagonal-noise --json")
    result = json.loads(output.out)
    assert result["force"][1][0] == result["noise"][0][1] == 0 != result["force"][0][1]
    assert not result["has_passed_check"]
    assert "leaving out mask= (--mask) passes" in output.err
    assert "make them the same" in run("trap.txt --variables p,r --mask edges.csv", status=2).err


def test_what_was_not_measured(run):
    output = run("trap.txt --columns 1 --hidden 1 --separate-means --json --plot fit.svg --out model.toml")
    result = json.loads(output.out)
    assert result["rates"] + result["frequencies"] == pytest.approx([1, 1, 2, 2], abs=0.25)
    assert "not determined" in output.err
    assert result["force_error"][0][0] == "inf"
    assert json.loads(run("trap.txt --columns 1 --variables x --inertia --json").out)["variables"] == [
        "x",
        "v_x",
    ]
