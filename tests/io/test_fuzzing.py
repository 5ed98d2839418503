"""Damaged files give a model or a `ModelError`, and never another exception."""

import contextlib
import random
import re

import pytest

import nessfp as nf
from nessfp.io.model_file.source import Source
from nessfp.io.target_file import design_from

ROUNDS = 60
PIECES = [
    *(b",", b";", b"\t", b"\n", b" ", b'"', b"'", b"#", b"[", b"]", b"=", b".", b"-", b"\0", b"\xff", b"\r"),
    *(b"nan", b"1e999", b"0", b"from", b"free", b"9" * 30, "−".encode()),
]
VALUES = [
    *("[]", "[[]]", "{}", "{a = []}", "[{}]", "true", "-1", "0", "2", "1e300", "nan", "inf", "1979-05-27"),
    *(
        '""',
        '"x"',
        '"free"',
        '"."',
        '"a.csv"',
        '["x", "x"]',
        "[1, [2]]",
        "[[1, 2], [3, 4]]",
        "[[[1]]]",
        "[true]",
    ),
]
MATRIX = b"Rates\n;a;b;c\na;0;1,5;2\nb;1;0;0\nc;3;1;0\n"

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def damaged(content, generator):
    for _ in range(generator.randint(1, 3)):
        place = generator.randrange(len(content) + 1)
        cut = generator.choice([0, 0, 1, 1, 5, 40, len(content)])
        content = content[:place] + generator.choice([b"", *PIECES]) + content[place + cut :]
    return content


def with_wrong_value(content, generator):
    entry = generator.choice(list(re.finditer(rb"(?m)^\w+ = (\[\n[\s\S]*?\n\]|.*)", content)))
    return content[: entry.start(1)] + generator.choice(VALUES).encode() + content[entry.end(1) :]


def read(path):
    return design_from(Source.read(path), {}) if path.name.startswith("target") else nf.load(path)


@pytest.mark.parametrize(
    "name",
    [
        *("emre_rates.csv", "matrix.csv", "state.npz", "gyrator.toml", "motor.toml", "escape.toml"),
        *("target_ring.toml", "target_least_dissipation.toml", "target_double_well.toml"),
    ],
)
def test_damaged_files(examples, write, tmp_path, name):
    if name == "state.npz":
        nf.save(nf.load(examples / "motor.toml").steady_state(), tmp_path / name)
    folder = tmp_path if name == "state.npz" else examples
    content = MATRIX if name == "matrix.csv" else (folder / name).read_bytes()
    assert read(write(name, content)) is not None
    generator, accepted = random.Random(name), 0
    for attempt in range(ROUNDS):
        damage = with_wrong_value if name.endswith(".toml") and attempt % 2 else damaged
        with contextlib.suppress(nf.ModelError):
            read(write(name, damage(content, generator)))
            accepted += 1
    assert accepted < ROUNDS
