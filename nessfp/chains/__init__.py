"""The master-equation engine."""

from nessfp.chains.chain import Chain
from nessfp.chains.state import ChainState

__all__ = ["Chain", "ChainState"]
