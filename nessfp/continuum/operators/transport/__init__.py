"""Fluxes on a grid where the noise is singular, as it is with inertia, and a flow must do the mixing."""
