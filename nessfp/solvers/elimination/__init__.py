"""Compiled multifrontal elimination without subtraction. Importing its modules loads Numba.

A state is eliminated by rerouting its incoming rates over its outgoing ones, and its pivot is the
sum of the rates that still leave it (Grassmann, Taksar and Heyman). Nothing cancels, so every
result keeps its relative accuracy, and no pivoting is needed.

    graph -> ordering (dissection or least_fill) -> plan -> multifrontal (assembly, fronts) -> substitution
"""
