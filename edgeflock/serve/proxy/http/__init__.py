"""HTTP as a site speaks it: names, caching rules, replies and connections."""
