"""Where a model lives, and the box that is chosen when no grid is given."""
