"""From a table to paths: which column is what, the order of the rows, and the clock behind the times."""
