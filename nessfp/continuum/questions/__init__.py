"""What users ask of a Langevin model, answered on cells that are fine and wide enough."""
