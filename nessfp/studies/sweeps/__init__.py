"""Run a function over a product of parameter ranges, on workers, into a table."""
