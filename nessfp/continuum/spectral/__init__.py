"""The spectral route: P* as a sum of smooth functions, found by Galerkin's method."""
