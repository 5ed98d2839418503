"""Arrays in, arrays out: elimination, ordering, iteration, Lyapunov. No physics."""
