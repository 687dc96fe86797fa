"""Turns an nginx `log_format` or an Apache `LogFormat` string into a regular expression."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import polars as pl

_PREFIX_END = r"[\s|:>\]]"
_QUOTED = r'(?:[^"\\]|\\.)*'
_LIST = r"[^ ,]+(?:(?:, ?| : )[^ ,]+)*"
_COUNTS = r"(body_)?bytes_(sent|received)|object_size"
# By a variable's name, what it may hold. Any other ends at the character that follows it.
_VALUES = {
    "status": r"[0-9]{1,3}|-1?",
    _COUNTS: r"\+?[0-9]+|-1?",
    "time_local": r"[0-9]+[-/][0-9A-Za-z]+[-/][0-9]+[:T ][0-9:.,]+(?:Z| ?[+-][0-9:]+)?",
    "time_iso8601": r"[0-9]{4}-[0-9-]+T[^ \]\t\"|,]+",
    "msec": r"[0-9]{9,19}(?:\.[0-9]+)?",
    "request_method": "[A-Z_-]+",
    "is_args": r"\??",
    "before|after": ".*?",
    "between": r'(?:(?:"[^"]*"|[^\s"]+)\s+)*?',
    "captured": r"(?:\{[^}]*\} )*",
}
_APACHE = {
    "a": "remote_addr", "h": "remote_addr", "u": "remote_user", "r": "request", "s": "status",
    "b": "body_bytes_sent", "B": "body_bytes_sent", "O": "bytes_sent", "m": "request_method",
    "U": "uri", "q": "args", "v": "server_name", "V": "host", "H": "server_protocol",
}  # fmt: skip
_APACHE_CODE = re.compile(r"%[<>!,0-9]*(?:\{([^}]*)\})?[<>]?(\^t[io]|[a-zA-Z%])")
_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|(\w+))", re.ASCII)


@dataclass(frozen=True)
class LogPattern:
    """A log format, as the text between its variables and the variables' names."""

    texts: tuple[str, ...]
    variables: tuple[str, ...]

    @property
    def fields(self) -> list[str]:
        """The variables, each once, with `$request` as its method and its URL."""
        parts = {"request": ["request_method", "request_uri"]}
        return list(dict.fromkeys(f for name in self.variables for f in parts.get(name, [name])))

    def regex(self, fields: Collection[str], *, prefixed: bool = False) -> str:
        """It has a named group for each of `fields`. `prefixed` lets anything come first."""
        start = f"^.*?{_PREFIX_END}" if prefixed else r"^\s*"
        return start + "".join(self._pieces(set(fields)))

    @cached_property
    def anywhere(self) -> str:
        """A regular expression that finds a line in this format, with or without a prefix."""
        return f"(?:^|{_PREFIX_END})" + "".join(self._pieces(set()))

    def _pieces(self, wanted: set[str]) -> Iterator[str]:
        def group(name: str, pattern: str) -> str:
            group_kind = f"?<{name}>" if name in wanted else "?:"
            wanted.discard(name)
            return f"({group_kind}{pattern})"

        yield _literal(self.texts[0])
        for at, name in enumerate(self.variables):
            following, last = self.texts[at + 1], at + 1 == len(self.variables)
            if name == "request":
                url = r'(?:[^"\\]|\\.)+?' if following.startswith('"') else "[^ ]+"
                yield f"{group('request_method', '[A-Z]+')} {group('request_uri', url)}"
                yield "(?: HTTP/[0-9.]+)?"
            elif name == "after" and last:
                yield group(name, r"(?:\s.*)?$")
                return
            elif re.fullmatch(f"status|{_COUNTS}", name) and following[:1] in (" ", ""):
                # Installations put quotes round these numbers, or the phrase after a status.
                phrase = "(?: [A-Z][A-Za-z -]*?)??" if name == "status" else ""
                yield f'"?{group(name, _value(name, " ", last))}{phrase}"?'
            else:
                yield group(name, _value(name, following[:1], last))
            yield _literal(following)
        yield "" if self.texts[-1] else r"(?:\s|$)"


def _literal(text: str) -> str:
    return re.sub(" +", "[ \t]+", pl.escape_regex(text))


def _value(name: str, following: str, last: bool) -> str:
    for names, pattern in _VALUES.items():
        if re.fullmatch(names, name):
            return pattern
    if following == '"':
        return _QUOTED
    if following in (" ", "") and re.search("forwarded_for|^upstream_", name):
        return _LIST
    if following in (" ", "") and re.search("user_agent|^time$", name):
        return ".+" if last and not following else ".+?"
    if not following and not last:
        return "[^ /]*" if "host" in name else "[^ ?]*"
    if following in (" ", "") or (name == "remote_addr" and following == ":"):
        return "[^ \t]*" if name == "args" else "[^ \t]+"
    return "[^/ ]*" if following == "/" else f"[^{pl.escape_regex(following)}]*"


@cache
def log_pattern(log_format: str) -> LogPattern:
    """Takes the string alone, or the whole directive as the server's configuration has it.

    >>> log_pattern('%h %l %u %t "%r" %>s %b').fields[3:]
    ['time_local', 'request_method', 'request_uri', 'status', 'body_bytes_sent']
    """
    text = log_format.strip()
    if re.match(r"log_format\s", text):
        strings = re.findall(r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)\"""", text)
        text = "".join(single or double for single, double in strings)
    elif directive := re.match(r'LogFormat\s+"((?:[^"\\]|\\.)*)"', text):
        text = directive[1]
    text = text.replace('\\"', '"').replace("\\t", "\t")
    if not _VARIABLE.search(text):
        text = _APACHE_CODE.sub(_as_nginx, text)
    parts = _VARIABLE.split(text)
    names = (braced or bare for braced, bare in zip(parts[1::3], parts[2::3], strict=True))
    # A group's name cannot start with a digit, as nginx's $1 does.
    return LogPattern(tuple(parts[::3]), tuple(re.sub("^(?=[0-9])", "_", n.lower()) for n in names))


def _as_nginx(code: re.Match[str]) -> str:
    argument, letter = code[1], code[2]
    if letter == "%":
        return "%"
    if letter == "t":
        if argument is None:
            return "[${time_local}]"
        argument = re.sub("^(begin|end):", "", argument)
        if argument.endswith("_frac"):
            return "${fraction}"
        return "${msec}" if argument in ("sec", "msec", "usec") else "${time}"
    if argument and letter in "ioen":
        prefix = {"i": "http_", "o": "sent_http_"}.get(letter, "")
        return "${" + prefix + re.sub(r"[^0-9A-Za-z]", "_", argument) + "}"
    return "${" + _APACHE.get(letter, f"apache_{letter[-1]}_{ord(letter[-1])}") + "}"
