"""Results on a domain, and what is read off them."""
