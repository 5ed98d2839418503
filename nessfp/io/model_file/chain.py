"""The keys that define a chain, and those that refer to its states."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from nessfp.chains import Chain
from nessfp.chains.labels import LabelIndex, checked_labels
from nessfp.errors import ModelError
from nessfp.io.model_file.section import Section
from nessfp.io.tables.rates import Transitions, build_chain, parse_transitions
from nessfp.support.arrays import Floats
from nessfp.support.memory import require_memory
from nessfp.support.names import listing, unknown_name


class StateFinder:
    """Finds the states that a file refers to. TOML keys and CSV labels are text, so 7 also finds "7"."""

    def __init__(self, states: Sequence[Hashable]) -> None:
        self.states = states
        self._index = LabelIndex(states)
        self._by_text: dict[str, int] = {}

    def position(self, section: Section, key: str, entry: Any) -> int:
        label = section.label(key, entry)
        position = self._index.find(label)
        if position is None:
            self._by_text = self._by_text or {str(state): place for place, state in enumerate(self.states)}
            position = self._by_text.get(str(label))
        if position is None:
            raise section.error(key, str(unknown_name("state", label, self.states)))
        return position

    def label(self, section: Section, key: str, entry: Any) -> Hashable:
        return self.states[self.position(section, key, entry)]

    def vector(self, section: Section, key: str) -> Floats:
        """One number for each state, from a list of all or a table {label = number} of some."""
        entry = section.require(key)
        if not isinstance(entry, dict):
            is_file = section.names_file(key)
            values = (
                section.matrix_file(key).in_order(self.states).values.ravel()
                if is_file
                else section.array(key)
            )
            if values.shape != (len(self.states),):
                raise section.error(
                    key, f"{key} needs a number for each of {len(self.states)} states, or {{label = number}}"
                )
            return values
        values = np.zeros(len(self.states))
        for label, value in entry.items():
            values[self.position(section, key, label)] = section.evaluate(key, value)
        return values

    def pairs(self, section: Section, key: str, default: float | None = None) -> dict[Any, float]:
        """{(from, to): number} from a list of [from, to, number]."""
        weights: dict[Any, float] = {}
        for origin, destination, weight in jump_rows(section, key, default):
            pair = (self.label(section, key, origin), self.label(section, key, destination))
            if pair in weights:
                raise section.error(key, f"{key} lists the jump {list(pair)} twice; keep one")
            weights[pair] = weight
        return weights


def jump_rows(section: Section, key: str, default: float | None = None) -> list[tuple[Any, Any, float]]:
    """The entries of a list of [from, to, number], or of tables with `from`, `to` and one more key."""
    rows = []
    for number, row in enumerate(section.rows(key), 1):
        if isinstance(row, dict):
            named = Section(row, key, section.document, section.parameters)
            named = named.allow(("from", "to", "rate", "probability", "weight", "value"))
            row = [named.require("from"), named.require("to")]
            row += [value for name, value in named.entries.items() if name not in ("from", "to")]
        if isinstance(row, list) and len(row) == 2 and default is not None:
            row = [*row, default]
        if not isinstance(row, list) or len(row) != 3:
            form = "[from, to, number]" if default is None else "[from, to] or [from, to, weight]"
            raise section.error(key, f"entry {number} of {key} is {row!r:.80}; write each entry as {form}")
        rows.append((row[0], row[1], section.evaluate(key, row[2])))
    return rows


def read_states(top: Section) -> Sequence[Hashable] | None:
    """The labels under `states`, if the file has that key. A count stands for 0, 1, 2, ..."""
    if "states" not in top:
        return None
    with top.blame("states"):
        if type(top.entries["states"]) is int:
            require_memory(500.0 * top.count("states"), "a chain of so many states", "use fewer")
            return range(top.count("states"))
        return checked_labels([top.label("states", entry) for entry in top.rows("states")])


def read_chain(top: Section, key: str) -> Chain:
    """The chain that `key` defines: transitions, channels of them, or one of the three kinds of matrix."""
    states = read_states(top)
    is_discrete = top.flag("discrete", key == "transition_matrix")
    if key == "transitions":
        return _from_transitions(top, states, is_discrete)
    if key == "channels" and not is_discrete:
        return _from_channels(top, states)
    if is_discrete != (key == "transition_matrix"):
        raise top.error("discrete", "in discrete time give transition_matrix or transitions, and only then")
    if top.names_file(key):
        matrix, labels = top.matrix_file(key, is_sparse=True).in_order(states or ())
        if labels is not None and states is not None and labels != tuple(map(str, states)):
            raise top.error(
                "states", f"states differs from the matrix's labels, {listing(labels)}; remove it"
            )
        states = states or labels
    else:
        matrix = top.array(key)
    build = {"master_matrix": Chain.from_master_matrix, "transition_matrix": Chain.from_transition_matrix}
    with top.blame(key):
        try:
            return build.get(key, Chain)(matrix, states)
        except ModelError as error:  # in a file the cure is another key, not another constructor
            cure = re.sub(r"pass (it|its transpose) to Chain(?:\.from_(\w+))?", _other_key, str(error))
            raise ModelError(cure) from None


def _other_key(advice: re.Match[str]) -> str:
    return f"give {advice[1]} under the key {advice[2] or 'rates'}"


def _from_channels(top: Section, states: Sequence[Hashable] | None) -> Chain:
    section = top.table("channels")
    if states is None:
        ends = (
            (name, end) for name in section.entries for row in jump_rows(section, name) for end in row[:2]
        )
        states = tuple(dict.fromkeys(section.label(name, end) for name, end in ends))
    finder = StateFinder(states)
    tables = {name: finder.pairs(section, name) for name in section.entries}
    with top.blame("channels"):
        return Chain.from_channels(tables, states)


def _from_transitions(top: Section, states: Sequence[Hashable] | None, is_discrete: bool) -> Chain:
    key = "transitions"
    if isinstance(top.require(key), str):
        with top.blame(key):
            transitions = parse_transitions(*top.attachment(key))
        is_discrete = is_discrete or (transitions.is_discrete and "discrete" not in top)
    else:
        rows = jump_rows(top, key)
        if not rows and not states:
            raise top.error(key, "transitions is empty; list them as [from, to, rate]")
        transitions = Transitions(
            [top.label(key, row[0]) for row in rows],
            [top.label(key, row[1]) for row in rows],
            np.array([row[2] for row in rows]),
            lambda row: f"entry {row + 1} of transitions",
        )
    if states is not None:
        finder = StateFinder(states)
        origins, destinations = (
            tuple(finder.label(top, key, end) for end in ends) for ends in transitions[:2]
        )
        transitions = transitions._replace(origins=origins, destinations=destinations)
    with top.blame(key):
        return build_chain(transitions._replace(is_discrete=is_discrete), states)
