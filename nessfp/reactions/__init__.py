"""Reaction networks: the chemical master equation, and its two continuum limits."""

from nessfp.reactions.levels import Levels
from nessfp.reactions.model import Reactions
from nessfp.reactions.state import ReactionState

__all__ = ["Levels", "ReactionState", "Reactions"]
