"""A site's HTTPS front: real bytes from its disk, its peers or the origin."""
