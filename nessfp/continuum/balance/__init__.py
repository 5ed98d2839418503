"""Whether a Langevin model obeys detailed balance, from its drift and noise alone."""

from nessfp.continuum.balance.criterion import has_detailed_balance

__all__ = ["has_detailed_balance"]
