"""From drift and noise on a domain to one plain-array operator, by either route."""
