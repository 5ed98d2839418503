"""Put values in place of the symbols in a chain's rates."""

from typing import Any

from nessfp.chains.arithmetic import as_floats, exact_array, is_formula, symbols_in
from nessfp.chains.entries import Entries
from nessfp.chains.labels import Labels
from nessfp.chains.rate_input import Stored, read_rates


def symbols_by_name(*tables: Stored) -> dict[str, Any]:
    """The SymPy symbols in the rates."""
    formulas = (
        rate for each in tables if isinstance(each, Entries) for rate in each.values if is_formula(rate)
    )
    return dict(sorted(((str(each), each) for rate in formulas for each in rate.free_symbols), key=str))


def substituted(rates: Entries, states: Labels, is_discrete: bool, values: dict[str, Any]) -> Stored:
    """The checked rates at these values. They stay exact unless a float is among the values."""
    import sympy

    exact = {
        name: sympy.sympify(exact_array([value], name)[0], strict=True) for name, value in values.items()
    }
    results = exact_array(
        (
            rate.xreplace({each: exact[str(each)] for each in rate.free_symbols})
            if is_formula(rate)
            else rate
            for rate in rates.values
        ),
        "with these parameters, a rate",
    )
    if any(isinstance(value, float) for value in values.values()) and not symbols_in(results):
        results = as_floats(results, "this chain")
    return checked_rates(rates._replace(values=results), states, is_discrete)


def checked_rates(rates: Entries, states: Labels, is_discrete: bool) -> Stored:
    """Refuse negative rates, and in discrete time steps whose probabilities add up to more than 1."""
    if is_discrete:
        rates = rates.with_diagonal(1 - rates.row_sums())
    jumps = zip(rates.sources.tolist(), rates.targets.tolist(), rates.values, strict=True)
    table = {(states[origin], states[end]): rate for origin, end, rate in jumps}
    table = table if rates.values.dtype == object else rates.matrix()
    return read_rates(table, states, "transition matrix" if is_discrete else "rates")[0]
