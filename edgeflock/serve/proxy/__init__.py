"""A site's HTTPS proxy: real bytes from its disk, its peers or the origin."""
