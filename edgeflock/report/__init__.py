"""Shows results: in the terminal, as a page, and as figures."""
