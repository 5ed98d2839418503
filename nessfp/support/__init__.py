"""Services that every folder shares: input checks, limits, progress and compilation."""
