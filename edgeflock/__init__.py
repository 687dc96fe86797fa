"""Edge caching by a network of agents, centralized or decentralized."""
