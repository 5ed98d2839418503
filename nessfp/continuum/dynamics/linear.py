"""A linear model's drift, as formulas."""

from collections.abc import Iterable

from nessfp.errors import ModelError
from nessfp.formulas.printer import number_text
from nessfp.formulas.scope import checked_scope
from nessfp.gaussian import OrnsteinUhlenbeck


def linear_drift(
    model: OrnsteinUhlenbeck, variables: Iterable[str] | None
) -> tuple[list[str], tuple[str, ...]]:
    """The formulas of −F (x − mean), and the names of the variables in them."""
    if not isinstance(model, OrnsteinUhlenbeck):
        raise ModelError(f"from_linear needs an OrnsteinUhlenbeck, but got a {type(model).__name__}")
    if max(model.force.ndim, model.noise.ndim, model.mean.ndim + 1) > 2:
        raise ModelError("a grid needs one model, not a stack; build it from one force and one noise")
    names = checked_scope(variables, None).variables or model._passed_on
    if len(names) != model.dimension:
        raise ModelError(f"variables has {len(names)} names, but the model has {model.dimension} dimensions")
    offsets = [
        f"({name} {'-' if center > 0 else '+'} {number_text(abs(center))})" if center else name
        for name, center in zip(names, model.mean.tolist(), strict=True)
    ]
    drift = []
    for row in model.force.tolist():
        terms = (
            f"{'-' if entry > 0 else '+'} {'' if abs(entry) == 1 else number_text(abs(entry)) + '*'}{offset}"
            for entry, offset in zip(row, offsets, strict=True)
            if entry
        )
        text = " ".join(terms).removeprefix("+ ")
        drift.append("-" + text[2:] if text.startswith("- ") else text or "0")
    return drift, names
