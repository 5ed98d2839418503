"""Multifrontal elimination without subtraction in plain NumPy, so that a small job need not wait for Numba.

The fronts of one depth of a nested dissection form a tier, which is padded to one shape and eliminated as a
stack of matrices. So the number of calls into NumPy grows only with the width of the graph.

    dissection -> tiers -> factors (in one arithmetic) -> jobs, as long as `budget` says that it pays
"""
