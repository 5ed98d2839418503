"""Periodic drives, switching and resetting: layers of the plain operator, with jumps between them."""
