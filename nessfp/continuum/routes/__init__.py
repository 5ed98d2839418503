"""The ways to solve a Langevin model, behind one interface."""
