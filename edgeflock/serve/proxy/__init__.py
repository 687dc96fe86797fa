"""One site's caching HTTP proxy. `server.py` takes requests, and `fetch.py` fetches a miss."""
