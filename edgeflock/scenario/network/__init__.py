"""Sites, links and users: read from files, or generated."""
