"""HTTP as a site speaks it: names, caching settings, replies and connections."""
