"""Translate R's logical operators, and pandas' words for them, into code that works on columns."""

import ast
import functools
import re
from collections.abc import Container

from cvcistats._design.formulas.quoting import closing_bracket, mask_quotes, without_backticks
from cvcistats._design.formulas.syntax import OWN_SCOPES, column_named

_WORDS = {"&": " and ", "|": " or ", "!": " not ", "~": " not ", "%in%": " in ", "%%": "%"}
_TOKEN = re.compile(r"&&?|\|\|?|!(?!=)|~|%in%|%%|\bis\.na(?=\s*\()|\blambda\b|[:()\[\]{}]")
_ONLY_IN_R = re.compile(r"&&|\|\||!(?!=)|%in%|%%")
_IS_NA = "_is_na_"
_MISSING = ("NA", "None", "np.nan", "pd.NA")


def as_python(code: str, keeps_masks: bool = True, numbers: Container[str] = ()) -> str:
    """Return Python code with R's precedence, by which `a > 1 & b < 2` needs no brackets.

    Each &, | and ~ of the result combines truth values, except in a mask such as `k & 4 > 0`.
    The variables in `numbers` can be such a mask too.
    """
    code = without_backticks(code)
    pieces, start, opened = [], 0, ["("]
    masks = _compared_operators(code, numbers)[1] if keeps_masks else []
    for token in _TOKEN.finditer(mask_quotes(code)):
        if token.start() in masks:
            continue
        word = _WORDS.get(token[0], _WORDS.get(token[0][0], token[0]))
        if word in ("(", "[", "{", "lambda"):
            opened.append(word)
        elif word in (")", "]", "}") or (word, opened[-1]) == (":", "lambda"):
            opened = opened[:-1] or opened
        elif (word, opened[-1]) == (":", "("):
            word = "@"  # which Python has to spare, and which binds about as tightly
        pieces += [code[start : token.start()], _IS_NA if word == "is.na" else word]
        start = token.end()
    python = "".join([*pieces, code[start:]]).strip()
    tree = _RowByRow().visit(_parsed_as_in_r(python, mask_quotes(code)))
    if any(column_named(node) == _IS_NA for node in ast.walk(tree)):
        raise SyntaxError("is.na() takes one column, as in is.na(a) | is.na(b)")
    return unparsed(tree)


def _parsed_as_in_r(python: str, written: str) -> ast.AST:
    """Return the tree with %in% applied before any comparison, as R applies it.

    R also applies %in% and %% before arithmetic. Few people expect that, so it needs brackets.
    """
    tree, text = ast.parse(python, mode="eval"), python.encode()

    def check(side: ast.expr, sign: str, *looser: type) -> None:
        if not (isinstance(side, ast.BinOp) and isinstance(side.op, looser)):
            return
        before, after = text[: side.col_offset].rstrip(), text[side.end_col_offset :].lstrip()
        is_bracketed = before.endswith(b"(") and after.startswith(b")")
        # R's reading of `year - 1 %in% years` makes no sense, so nobody can mean it.
        is_senseless = isinstance(side.right, ast.Constant) and after.startswith((b"in ", b"%"))
        if not (is_bracketed or is_senseless):
            raise SyntaxError(f"R applies {sign} before the arithmetic beside it, so add brackets")

    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mod) and "%%" in written:
            check(node.left, "%%", ast.Mult, ast.Div)
        elif isinstance(node, ast.Compare) and "%in%" in written:
            sides, others = [node.left], []
            for operator, right in zip(node.ops, node.comparators, strict=True):
                if isinstance(operator, ast.In):
                    for side in sides[-1], right:
                        check(side, "%in%", ast.Add, ast.Sub, ast.Mult, ast.Div)
                    sides[-1] = ast.Compare(sides[-1], [operator], [right])
                else:
                    sides.append(right)
                    others.append(operator)
            if others:
                node.left, node.comparators, node.ops = sides[0], sides[1:], others
    return tree


def unparsed(tree: ast.expr) -> str:
    """Return the code with the brackets of `(a & b) == 0`, since it may be translated again."""

    def bracketed(side: ast.expr) -> ast.expr:
        is_joined = isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr)
        return ast.Name(f"({ast.unparse(side)})") if is_joined else side

    for node in reversed(list(ast.walk(tree))):  # from the inside out
        if isinstance(node, ast.Compare):
            node.left, *node.comparators = map(bracketed, [node.left, *node.comparators])
    return ast.unparse(tree)


def has_r_operators(code: str, numbers: Container[str] = ()) -> bool:
    """Return whether Python would refuse the code, or read `a > b & c` as `a > (b & c)`."""
    return bool(_ONLY_IN_R.search(mask_quotes(code)) or _compared_operators(code, numbers)[0])


def _compared_operators(code: str, numbers: Container[str]) -> tuple[list[int], list[int]]:
    """Return the places of each & and | whose result Python would compare.

    First are those without brackets, which R applies after the comparison. Second are masks of
    bits, such as `k & 4 > 0`, where R's reading would leave a constant on one side of the &.
    """

    def is_constant(node: ast.expr) -> bool:
        return all(each.id in numbers for each in ast.walk(node) if isinstance(each, ast.Name))

    text = "(" + re.sub(r"[^ -~]", "_", re.sub(r"\s", " ", mask_quotes(code))) + ")"
    loose, masks = list[int](), list[int]()
    try:
        nodes = ast.walk(ast.parse(text)) if "&" in text or "|" in text else ()
    except SyntaxError:
        return loose, masks
    for sides in ([x.left, *x.comparators] for x in nodes if isinstance(x, ast.Compare)):
        for side in sides:
            if not (isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)):
                continue
            before, after = text[: side.col_offset].rstrip(), text[side.end_col_offset :].lstrip()
            is_bracketed = before.endswith("(") and after.startswith(")")
            is_with_constant = len(sides) == 2 and any(map(is_constant, sides))
            sign = "&" if isinstance(side.op, ast.BitAnd) else "|"
            place = text.index(sign, side.left.end_col_offset) - 1
            if (is_bracketed or is_with_constant) and any(
                map(is_constant, [side.left, side.right])
            ):
                masks.append(place)
            elif not is_bracketed:
                loose.append(place)
    return loose, masks


def translated(code: str, numbers: Container[str]) -> str:
    """Return the code as it is, unless it has R's operators."""
    return as_python(code, numbers=numbers) if has_r_operators(code, numbers) else code


def with_calls_translated(right_side: str, numbers: Container[str]) -> str:
    """Return a formula's right side, with Python for each call or {} that has R's operators."""
    masked, pieces, start = mask_quotes(right_side), [], 0
    for call in re.finditer(r"[\w.]+\(|\{[^{}]*\}", masked):
        if call.start() >= start:
            end = closing_bracket(masked, call.end()) if call[0].endswith("(") else call.end()
            code = right_side[call.start() : end]
            pieces += [right_side[start : call.start()], translated(code, numbers)]
            start = end
    return "".join([*pieces, right_side[start:]])


class _RowByRow(ast.NodeTransformer):
    """Rewrites and, or, not, in and chained comparisons, which Python cannot apply to columns."""

    def visit(self, node: ast.AST) -> ast.expr:
        if isinstance(node, OWN_SCOPES):  # its code sees one value at a time
            return node
        rewritten: ast.expr = super().visit(node)
        return rewritten

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _joined([_truth(self.visit(value)) for value in node.values], operator)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = self.visit(node.operand)
        if not isinstance(node.op, ast.Not):
            return ast.UnaryOp(node.op, operand)
        if _is_logical(operand):
            return ast.UnaryOp(ast.Invert(), operand)
        return ast.Compare(operand, [ast.Eq()], [ast.Constant(0)])

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.MatMult):
            raise SyntaxError("a range such as 1:3 can only follow %in%")
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name(name), [operand]) if name == _IS_NA:
                return _method(self.visit(operand), "isna")
            case ast.Call(ast.Name("c"), [only]):
                return self.visit(only)
            case ast.Call(ast.Name("c"), values):
                return ast.List(list(map(self.visit, values)))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        parts, left = list[ast.expr](), self.visit(node.left)
        for operator, right in zip(node.ops, node.comparators, strict=True):
            if isinstance(operator, ast.In | ast.NotIn):
                member = self._membership(left, right)
                is_in = isinstance(operator, ast.In)
                parts.append(member if is_in else ast.UnaryOp(ast.Invert(), member))
            else:
                parts.append(ast.Compare(left, [operator], [left := self.visit(right)]))
        return _joined(parts, ast.BitAnd())

    def _membership(self, operand: ast.expr, collection: ast.expr) -> ast.expr:
        constants, tests = list[ast.expr](), []
        for element in _elements(collection):
            match element:
                case ast.BinOp(first, ast.MatMult(), last):
                    if isinstance(first, ast.BinOp) and first.col_offset == element.col_offset:
                        raise SyntaxError("the ends of a range need brackets, as in (2*n):9")
                    tests.append(_method(operand, "isin", _range(first, last)))
                case _ if ast.unparse(element) in _MISSING:
                    tests.append(_method(operand, "isna"))
                case ast.Constant() | ast.UnaryOp():
                    constants.append(element)
                case _:  # a name may stand for one value or for many
                    tests.append(_method(operand, "isin", self.visit(element)))
        if constants or not tests:
            tests.insert(0, _method(operand, "isin", ast.List(constants)))
        return _joined(tests, ast.BitOr())


def _elements(collection: ast.expr) -> list[ast.expr]:
    match collection:
        case ast.Call(ast.Name("c"), each) | ast.List(each) | ast.Tuple(each) | ast.Set(each):
            return [element for part in each for element in _elements(part)]
    return [collection]


def _range(first: ast.expr, last: ast.expr) -> ast.expr:
    """Return the Python for R's `first:last`, which has both ends and may run downwards."""
    ends = [ast.unparse(_whole(end)) for end in (first, last)]
    code = "range(min({0}, {1}), max({0}, {1}) + 1)".format(*ends)
    if all(re.fullmatch(r"-?\d+", end) for end in ends):
        code = f"range({min(map(int, ends))}, {max(map(int, ends)) + 1})"
    return ast.parse(code, mode="eval").body


def _whole(end: ast.expr) -> ast.expr:
    match end:
        case ast.Constant(float(value)) if value.is_integer():  # such as 1e6
            return ast.Constant(int(value))
    return end


def _method(owner: ast.expr, name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Attribute(owner, name), list(arguments), [])


def _is_logical(node: ast.expr) -> bool:
    match node:
        case ast.Compare() | ast.Call(ast.Attribute(_, "isin" | "isna")):
            return True
    return isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Invert)


def _truth(node: ast.expr) -> ast.expr:
    """Return a truth value. As in R, any number but 0 is true."""
    return node if _is_logical(node) else ast.Compare(node, [ast.NotEq()], [ast.Constant(0)])


def _joined(parts: list[ast.expr], operator: ast.operator) -> ast.expr:
    return functools.reduce(lambda left, right: ast.BinOp(left, operator, right), parts)
