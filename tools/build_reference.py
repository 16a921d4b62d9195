"""Write docs/reference.md from the docstrings. A test checks that it is current."""

import inspect
import re
from pathlib import Path

import cvcistats

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
HEAD = """# Reference

`python tools/build_reference.py` writes this page from the docstrings, which `help()` also shows.
[Interface](reference/command-line.md) shows how the names fit together."""
ORDER = "cvci CVCI CVCIResults Published read_table planning simulate losses datasets"


def signature(function):
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return str(inspect.Signature(parameters))


def entries(text):
    """A numpydoc list, as bullets."""
    for entry in re.split(r"\n(?! )", text):
        head, *description = (line.strip() for line in entry.splitlines())
        names, _, kind = head.partition(" : ")
        label = f"`{names}`" + f" ({kind})" * bool(kind)
        yield f"- {label}" + f": {' '.join(description)}" * bool(description)


def described(thing):
    summary, *sections = re.split(r"\n\n(\w+)\n-+\n", inspect.getdoc(thing))
    yield summary
    for title, text in zip(sections[::2], sections[1::2], strict=True):
        if title == "Examples":
            yield f"```pycon\n{text}\n```"
        elif title in ("Parameters", "Attributes", "Returns", "Raises", "Warns"):
            yield f"{title}:\n\n" + "\n".join(entries(text))
        else:
            yield text


def blocks(name, thing, depth):
    yield f"{'#' * min(depth, 3)} {name}"
    has_arguments = inspect.isclass(thing) and "Parameters\n" in inspect.getdoc(thing)
    if inspect.isroutine(thing) or has_arguments:
        yield f"`{name}{signature(thing)}`"
    yield from described(thing)
    if inspect.ismodule(thing) or (inspect.isclass(thing) and not issubclass(thing, Exception)):
        for member in sorted(x for x in dir(thing) if not x.startswith("_")):
            value = getattr(thing, member)
            if callable(value) or isinstance(value, property):
                yield from blocks(f"{name}.{member}", value, depth + 1)


def page():
    names = dict.fromkeys([*ORDER.split(), *sorted(cvcistats.__all__)])
    parts = [
        x for name in names if name[0] != "_" for x in blocks(name, getattr(cvcistats, name), 2)
    ]
    return re.sub(r"(?<!`)``(?!`)", "`", "\n\n".join([HEAD, *parts])) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
