"""How far a result can be trusted, from the same solve at several resolutions."""
