"""What happens inside a cell: jumps and kinks of drift and noise, poles, and singular walls."""
