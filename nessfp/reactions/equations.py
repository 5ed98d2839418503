"""Reactions as text, such as "2 X + Y -> 3 X". They are matched against patterns, and never run."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nessfp.errors import ModelError
from nessfp.support.arrays import Floats, Integers, real_number
from nessfp.support.names import unknown_name

_ARROW = re.compile(r"(<--?>|<==?>|[⇌⇄↔⟷])|--?>|=>|[→⟶]")
_TERM = re.compile(r"(?:([0-9]{1,4})\s*+\*?\s*+)?([^\W\d]\w*+)")
_NOTHING = ("", "0", "∅", "Ø")
_LONGEST = 1000

Side = dict[str, int]


class Equation(NamedTuple):
    """How many of each species a reaction takes, and how many it leaves."""

    reactants: Side
    products: Side

    def reversed(self) -> "Equation":
        return Equation(self.products, self.reactants)

    def text(self, arrow: str = "->") -> str:
        left, right = (
            " + ".join(f"{count} {name}" if count > 1 else name for name, count in side.items())
            for side in self
        )
        return f"{left or 0} {arrow} {right or 0}"

    def change(self, species: Sequence[str]) -> Integers:
        return np.array([self.products.get(name, 0) - self.reactants.get(name, 0) for name in species])


def parse_equation(text: Any) -> tuple[Equation, bool]:
    """The reaction from left to right, and whether its arrow points both ways."""
    arrows = list(_ARROW.finditer(text)) if isinstance(text, str) and len(text) <= _LONGEST else []
    if len(arrows) != 1:
        raise ModelError(
            f"{text!r:.80} is not a reaction; write one arrow between reactants and products, as in "
            '"2 X + Y -> 3 X", "-> X" or "X <-> Y"'
        )
    (arrow,) = arrows
    return Equation(_side(text[: arrow.start()], text), _side(text[arrow.end() :], text)), bool(arrow[1])


def _side(written: str, whole: str) -> Side:
    side: Side = {}
    for term in () if written.strip() in _NOTHING else written.split("+"):
        if not (match := _TERM.fullmatch(term.strip())) or not (count := int(match[1] or 1)):
            raise ModelError(
                f"in the reaction {whole!r:.80}, cannot read {term.strip()!r:.40}; write a name of letters, "
                'digits and underscores, after a whole number from 1 to 9999 if needed, as in "2 X + Y"'
            )
        side[match[2]] = side.get(match[2], 0) + count
    return side


def counted_firings(observable: Any, channels: Sequence[str]) -> Floats:
    """What a firing adds in each channel, from left to right and back, for a reaction or {reaction: amount}.

    The reverse of a reaction counts with the opposite sign, unless it is listed too.
    """
    amounts = {observable: 1} if isinstance(observable, str) else observable
    if not isinstance(amounts, Mapping):
        raise ModelError(
            f'name a reaction to count, as in "-> X", or give {{reaction: amount}}, not {observable!r:.60}'
        )
    known = [parse_equation(name)[0] for name in channels]
    listed = np.full((len(known), 2), np.nan)
    for text, amount in amounts.items():
        equation = parse_equation(text)[0]
        if equation not in known and equation.reversed() not in known:
            raise unknown_name("reaction", text, channels)
        place = (known.index(equation), 0) if equation in known else (known.index(equation.reversed()), 1)
        listed[place] = real_number(amount, f"the amount of {text!r:.60}")
    return np.nan_to_num(np.where(np.isnan(listed), -listed[:, ::-1], listed))
