from pathlib import Path

import pytest


def test_the_demo_passes_and_writes_its_figure(run):
    result = run("check examples/gyrator.toml --plot gyrator.png")
    assert result.status == 0
    assert result.out.splitlines()[-1].startswith("PASS: exact, fipy, chain and spectral")
    assert Path("gyrator.png").read_bytes().startswith(b"\x89PNG")


def test_json_holds_each_route_and_honours_settings(run):
    summary = run("check examples/gyrator.toml --set u=0.25 --shape 64 --json").json
    assert summary["passed"] is True and len(summary["comparisons"]) == 24
    assert summary["routes"]["exact"]["entropy_production"] == pytest.approx(0.25**2 * 1.5**2 / 2)
    assert summary["routes"]["fipy"]["description"] == "64 x 64 cells"


@pytest.mark.parametrize("name", ["maier_stein.toml", "gene_switch.toml", "emre_rates.csv"])
def test_the_examples_pass(run, name):
    assert run(f"check examples/{name}").status == 0


def test_infinity_is_a_string_in_json(run, write):
    write("ring.csv", "from,to,rate\na,b,1\nb,c,1\nc,a,1\n")
    summary = run("check ring.csv --simulate --json").json
    assert summary["routes"]["trees"]["entropy_production"] == "inf" and "simulation" in summary["routes"]


def test_an_inconclusive_check_has_status_one(run):
    result = run("check examples/gyrator.toml --shape 8")
    assert result.status == 1 and "INCONCLUSIVE" in result.out


@pytest.mark.parametrize(
    ("options", "message"),
    [("--set u=2", "no steady state"), ("--set v=1", "unknown"), ("--plot figure.txt", ".png")],
)
def test_bad_input_has_status_two(run, options, message):
    result = run(f"check examples/gyrator.toml {options}")
    assert result.status == 2 and message in result.err and not result.out
