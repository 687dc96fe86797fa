"""Turns files, as people save them, into tables and graphs."""
