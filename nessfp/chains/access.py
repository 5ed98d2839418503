"""What the functions of a chain ask of it first: that it is one, its rates, and its closed class."""

from typing import Any

from nessfp.chains.chain import Chain
from nessfp.chains.channels import shares_a_pair
from nessfp.chains.entries import Entries, Links, presence
from nessfp.chains.storage import as_entries, as_links, several_classes
from nessfp.errors import ModelError
from nessfp.solvers.classes import closed_classes
from nessfp.support.arrays import Integers


def require_chain(chain: Any) -> Chain:
    """`chain`, if it is one."""
    if not isinstance(chain, Chain):
        raise ModelError(f"this needs a Chain, not a {type(chain).__name__}; build one with Chain(rates)")
    return chain


def require_single_links(chain: Chain, purpose: str) -> None:
    """Refuse channels where a jump is known by its two states alone."""
    if require_chain(chain)._channels and shares_a_pair(rate_links(chain)):
        raise ModelError(
            f"{purpose} needs one link between two states, but this chain's channels share some; "
            "Chain(chain.rates, chain.states) has the same P* and K*, but hides entropy production"
        )


def rate_entries(chain: Chain) -> Entries:
    """The transitions, with exact rates if the chain has them."""
    return as_entries(require_chain(chain)._stored)


def rate_links(chain: Chain) -> Links:
    """The linked pairs of each channel, with exact rates if the chain has them."""
    return as_links(require_chain(chain)._stored, chain._channels)


def closed_class(chain: Chain) -> Integers:
    """The recurrent states of a chain whose steady state is unique."""
    classes = closed_classes(presence(rate_entries(chain)).matrix())
    if len(classes) > 1:
        raise several_classes(classes, chain.states)
    return classes[0]
