"""Turns bytes into text."""


def decode(content: bytes) -> str:
    return content.decode("utf-8-sig", "replace")
