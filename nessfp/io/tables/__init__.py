"""Text tables as people save them: finding their layout, reading their numbers, and writing CSV."""
