"""Estimate models, currents and entropy production from data."""

from nessfp.inference.chain_fit import fit_chain
from nessfp.inference.field_fit import fit_field
from nessfp.inference.linear_fit import fit_linear
from nessfp.inference.results import ChainFit, FieldFit, LinearFit

__all__ = ["ChainFit", "FieldFit", "LinearFit", "fit_chain", "fit_field", "fit_linear"]
