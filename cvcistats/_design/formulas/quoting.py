"""Quoted text in a formula, and the brackets outside it."""

import ast
import re

_QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`[^`]*`""")
_NAME_IN_Q = re.compile(rf"(?<=Q\()({_QUOTED.pattern})(?=\))")
_HIDDEN = re.compile(r"'_hex_([0-9a-f]+)'")


def mask_quotes(text: str) -> str:
    """Return the text with quoted parts blanked out, and positions unchanged."""
    return _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text)


def without_backticks(code: str) -> str:
    """Return the code with Q("a b") for each `a b`."""
    return _QUOTED.sub(lambda x: f"Q({x[0][1:-1]!r})" if x[0][0] == "`" else x[0], code)


def escaped(name: str) -> str:
    """Return a name as it is written between double quotes, on one line."""
    return "".join('\\"' if x == '"' else repr(x)[1:-1] for x in name)


def hidden(code: str) -> str:
    """Return the code with a name in Q() spelt in hexadecimal, if formulaic would misread it."""

    def spelt(quoted: re.Match[str]) -> str:
        if not re.search(r"[`'\"\\]", quoted[0][1:-1]):
            return quoted[0]
        return f"'_hex_{ast.literal_eval(quoted[0]).encode().hex()}'"

    return _NAME_IN_Q.sub(spelt, code)


def revealed(code: str) -> str:
    """Return the code with the names that `hidden` has replaced."""
    return _HIDDEN.sub(lambda found: repr(bytes.fromhex(found[1]).decode()), code)


def may_name(code: str, column: str) -> bool:
    """Whether the code may name the column, also with escapes or in another Unicode form."""
    return column in code or "\\" in code or not code.isascii()


def closing_bracket(masked: str, start: int) -> int:
    """Return the place after the bracket that closes the one before `start`, or else the end."""
    depth = 1
    for place in range(start, len(masked)):
        depth += (masked[place] == "(") - (masked[place] == ")")
        if not depth:
            return place + 1
    return len(masked)


def tilde_position(text: str) -> int:
    """Return the place of the ~ between the two sides, or -1. In brackets, ~ is Python's "not"."""
    masked = mask_quotes(text)
    tildes = [i for i, character in enumerate(masked) if character == "~"]
    outside = [i for i in tildes if masked.count("(", 0, i) == masked.count(")", 0, i)]
    return (outside or tildes or [-1])[0]
