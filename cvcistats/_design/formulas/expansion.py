"""Count a formula's terms before an engine expands them, and spare it what it does badly."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, product

from cvcistats._core.errors import CVCIError
from cvcistats._core.limits import MOST_COLUMNS
from cvcistats._design.formulas.quoting import closing_bracket, mask_quotes

# Terms may be subtracted again, so a part of a formula may have more than the whole.
_MOST_TERMS = 5 * MOST_COLUMNS
_MOST_PAIRS = 100_000
_LONGEST_SUM = 50
_LONGEST_POWER = 10_000
_TOKEN = re.compile(r"\*\*|[-+*/:()\[\]{}]")
_BY_PRECEDENCE = (("+", "-"), ("*", "/"), (":",), ("**",))
_Terms = frozenset[frozenset[str]]


class TooManyTermsError(CVCIError):
    """A formula has too many terms. The message is to follow the formula's name."""


@dataclass(frozen=True)
class _Part:
    text: str
    terms: _Terms
    has_intercept_sign: bool = False  # such as - 1, whose meaning changes within brackets


def tractable(right_side: str, engine: str) -> str:
    """Return the same terms in the same order, written so that the engine expands them quickly."""
    is_small = (
        len(_TOKEN.findall(right_side)) < _LONGEST_SUM
        and "**" not in re.sub(r"\w\([^()]*\)", "", right_side)  # outside any call
        and sum(map(right_side.count, "*:/")) < 4
        and right_side.count("+") < 16
    )
    return right_side if is_small else _expand(right_side, engine).text


def _split(text: str, operators: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    """Yield the operands outside any bracket, each with the operator before it."""
    depth, start, before = 0, 0, ""
    for token in _TOKEN.finditer(mask_quotes(text)):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if not depth and token[0] in operators:
            yield before, text[start : token.start()].strip()
            start, before = token.end(), token[0]
    yield before, text[start:].strip()


def _expand(text: str, engine: str) -> _Part:
    for operators in _BY_PRECEDENCE:
        if len(operands := list(_split(text, operators))) > 1:
            parts = [(operator, _expand(operand, engine)) for operator, operand in operands]
            return _sum(parts) if "+" in operators else _product(parts, engine)
    if text[:1] + text[-1:] == "()" and closing_bracket(mask_quotes(text), 1) == len(text):
        inner = _expand(text[1:-1].strip(), engine)
        return _Part(f"({inner.text})", inner.terms, inner.has_intercept_sign)
    if text in ("", "0", "1"):
        return _Part(text, frozenset(), has_intercept_sign=True)
    return _Part(text, frozenset([frozenset([text])]))


def _sum(parts: list[tuple[str, _Part]]) -> _Part:
    terms: set[frozenset[str]] = set()
    for operator, part in parts:
        (terms.difference_update if operator == "-" else terms.update)(part.terms)
        _check(len(terms), _MOST_TERMS)
    # patsy recurses once for each operand of a sum, so long ones are bracketed in runs.
    size, pieces = _LONGEST_SUM if len(parts) > _LONGEST_SUM else 1, []
    for (operator, is_sign), run in groupby(parts, lambda x: (x[0], x[1].has_intercept_sign)):
        texts, step = [part.text for _, part in run], 1 if is_sign else size
        for start in range(0, len(texts), step):
            chunk = texts[start : start + step]
            pieces += [operator, f"({' + '.join(chunk)})" if len(chunk) > 1 else chunk[0]]
    has_sign = any(part.has_intercept_sign for _, part in parts)
    return _Part(" ".join(pieces).strip(), frozenset(terms), has_sign)


def _product(parts: list[tuple[str, _Part]], engine: str) -> _Part:
    text, terms = parts[0][1].text, parts[0][1].terms
    for operator, part in parts[1:]:
        if operator == "**" and part.text.isdecimal():
            base, power = terms, min(int(part.text), len(terms))
            for _ in range(power - 1):
                terms = _crossed(terms, base)
            # formulaic would list every sequence of that many terms.
            work = len(base) ** min(int(part.text), 64) * int(part.text)
            if engine == "formulaic" and power and work > _LONGEST_POWER:
                text = f"({':'.join([text] * power)})"
                continue
        elif operator == "/":
            terms |= _crossed(frozenset([frozenset().union(*terms)]), part.terms)
        else:
            crossed = _crossed(terms, part.terms)
            terms = terms | part.terms | crossed if operator == "*" else crossed
        text = f"{text} {operator} {part.text}"
        _check(len(terms), _MOST_TERMS)
    return _Part(text, terms, any(part.has_intercept_sign for _, part in parts))


def _crossed(left: _Terms, right: _Terms) -> _Terms:
    _check(len(left) * len(right), _MOST_PAIRS)
    terms = frozenset(first | second for first, second in product(left, right))
    _check(len(terms), _MOST_TERMS)
    return terms


def _check(count: int, most: int) -> None:
    if count > most:
        raise TooManyTermsError(
            f"expands to more than {_MOST_TERMS:,} terms; the limit is {MOST_COLUMNS:,} columns. "
            "Use a lower power, or fewer interactions."
        )
