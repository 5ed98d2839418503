"""How a model's coefficients change with a parameter, where no formula says so. Nothing is solved here."""

from collections.abc import Callable, Sequence
from typing import Any

from nessfp.errors import ModelError

# By order: the first relative step, and the central and the one-sided weights of f(k step) − f(0).
_RULES = {
    2: (1e-5, {1: 1 / 2, -1: -1 / 2}, {1: 2, 2: -1 / 2}),
    4: (1e-4, {1: 2 / 3, -1: -2 / 3, 2: -1 / 12, -2: 1 / 12}, {1: 4, 2: -3, 3: 4 / 3, 4: -1 / 4}),
}
_MOST_STEPS_TRIED = 16


def slopes_of(
    sample: Callable[[float], Sequence[Any]], value: float, order: int = 4
) -> tuple[list[Any], float]:
    """The derivatives at `value` of the arrays, dense or sparse, that `sample` gives, and the step taken.

    The step adapts to how fast the first of them changes, so units do not matter. Where `sample` refuses
    one side, the other serves. Entries that do not change get exactly zero.
    """
    share, central, one_sided = _RULES[order]
    rules = [central, one_sided, {-place: -weight for place, weight in one_sided.items()}]
    base, longest = sample(value), 100 * share * max(abs(value), 1)
    step, refusal = share * (abs(value) or 1), None
    for _ in range(_MOST_STEPS_TRIED):
        step = (value + step) - value
        for rule in rules:
            try:
                changes = {
                    place: [new - old for new, old in zip(sample(value + place * step), base, strict=True)]
                    for place in rule
                }
                break
            except ModelError as error:
                refusal = refusal or error
        else:
            if step < 1e-9 * abs(value):
                break
            step = longest = step / 1e3
            continue
        refusal = None
        (near, first), (far, second) = ((place, each[0]) for place, each in list(changes.items())[:2])
        moved = abs(first) + abs(second)
        change, size = moved.sum(), (abs(base[0]) * (moved > 0)).sum()
        is_bent = abs(second - first * (far / near)).sum() > 10 * share * change
        is_long = is_bent or step > 10 * share * abs(value)  # an odd function shows no bend
        if change > 30 * share * size > 0 and is_long and step > 1e-9 * abs(value):
            step = longest = step / 100
        elif change <= share * size / 1e3 and step < longest / 2:
            step = min(1e3 * step, longest) if change else longest
        else:
            break
    if refusal is not None:
        raise refusal
    return [
        sum(weight / step * changes[place][part] for place, weight in rule.items())
        for part in range(len(base))
    ], step


def slopes_in(model: Any, name: str, sample: Callable[[Any], Sequence[Any]], order: int = 4) -> list[Any]:
    """`slopes_of` a function of the model, in one of its parameters."""
    value = float(model.parameters[name])

    def at(other: float) -> Sequence[Any]:
        try:
            moved = model if other == value else model.with_parameters(**{name: other})
        except ModelError as error:
            raise ModelError(
                f"there is no derivative in {name!r}, which cannot change by a little; name only the others "
                f"in parameters=, or in the bounds. The change was refused because {error}"
            ) from None
        return sample(moved)

    return slopes_of(at, value, order)[0]
