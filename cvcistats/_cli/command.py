"""The work of the `cvci` command, which reads the files, fits and writes the results."""

import argparse
import inspect
import io
import sys
import warnings
from operator import methodcaller
from pathlib import Path
from typing import Any

from statsmodels.genmod import families

from cvcistats._api import cvci
from cvcistats._cli.arguments import BY_SOURCE, FAMILIES, FORMATS, flags
from cvcistats._cli.printed import Printed
from cvcistats._combine import combine
from cvcistats._core.errors import CVCIError, listing
from cvcistats._core.measures import MEASURES
from cvcistats._core.writing import write_whole
from cvcistats._files import read_table
from cvcistats._report.fonts import MISSING_GLYPH
from cvcistats._report.specified import SpecifiedTest
from cvcistats._results import CVCIResults
from cvcistats.datasets import load_lalonde

_EXAMPLE_FORMULAS = {
    "formula_obs": "re78 ~ treat + re75 + age",
    "formula_exp": "re78 ~ treat + age",
}
_PLOT_ENDINGS = (".png", ".pdf", ".svg")


def run(arguments: argparse.Namespace) -> None:
    ending = arguments.output.suffix.lower() if arguments.output else ""
    output_format = arguments.format or FORMATS.get(ending, "text")
    test = SpecifiedTest(**_given(arguments, SpecifiedTest))
    if arguments.measure in MEASURES:  # a bad margin should not wait for a long fit
        test.null(MEASURES[arguments.measure].is_ratio)
    _check_outputs(arguments)
    results = _combined(arguments) if isinstance(arguments.exp, Printed) else _fitted(arguments)

    summary = _summary(results, output_format, test) + "\n"
    files = {arguments.plot: _figure(results, arguments.plot.suffix[1:])} if arguments.plot else {}
    if arguments.report:
        files[arguments.report] = results._page(test).encode()
    if arguments.output:
        marker = '<meta charset="utf-8">\n' if output_format == "html" else ""
        files[arguments.output] = (marker + summary).encode()
    for path, contents in files.items():
        write_whole(path, methodcaller("write", contents))
    if not arguments.output:
        sys.stdout.write(summary)
        sys.stdout.flush()


def _fitted(arguments: argparse.Namespace) -> CVCIResults:
    keywords = _given(arguments, cvci)
    if arguments.family:
        family, link = FAMILIES[arguments.family]
        keywords["family"] = getattr(families, family)(getattr(families.links, link)())
    if arguments.example:
        keywords["data_exp"], keywords["data_obs"] = load_lalonde()
        keywords = keywords if arguments.formula_obs else _EXAMPLE_FORMULAS | keywords
    else:
        keywords["data_exp"], keywords["data_obs"] = _opened(arguments)
    return cvci(**keywords)


def _combined(arguments: argparse.Namespace) -> CVCIResults:
    keywords = _given(arguments, combine)
    for name in _given(arguments, cvci) | _given(arguments, read_table):
        if name not in keywords:
            raise CVCIError(f"{flags()[name].option_strings[0]} needs rows, but --exp has figures.")
    keywords["exp"], keywords["obs"] = _opened(arguments)
    return combine(**keywords)


def _opened(arguments: argparse.Namespace) -> tuple[Any, Any]:
    """Return the experiment, and the source or a dict of them."""
    reading, measure = _given(arguments, read_table), MEASURES.get(arguments.measure)
    is_ratio = arguments.ratio or (measure is not None and measure.is_ratio)

    def opened(source: Path | Printed) -> Any:
        if isinstance(source, Printed):
            return source.published(is_ratio, arguments.level)
        # A bare path lets large Parquet stay on disk.
        return read_table(source, **reading) if reading else source

    exp, sources = opened(arguments.exp), {name: opened(x) for name, x in arguments.obs}
    return exp, sources if _needs_names(arguments) else sources.popitem()[1]


def _inputs(arguments: argparse.Namespace) -> list[Path]:
    sources = arguments.exp, *dict(arguments.obs or ()).values()
    return [source for source in sources if isinstance(source, Path)]


def _needs_names(arguments: argparse.Namespace) -> bool:
    """Return whether there are several sources, or a flag calls the only one by its name."""
    given = [getattr(arguments, keyword) for keyword in (*BY_SOURCE, "subset", "corr")]
    keys = {key for each in given if isinstance(each, dict) for key in each}
    return len(arguments.obs) > 1 or not keys <= {"exp", "obs"}


def _given(arguments: argparse.Namespace, function: Any) -> dict[str, Any]:
    accepted = inspect.signature(function).parameters
    return {k: v for k, v in vars(arguments).items() if k in accepted and v is not None}


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Refuse what could not be written, before a fit that may be long."""
    if arguments.plot and arguments.plot.suffix.lower() not in _PLOT_ENDINGS:
        raise CVCIError(f"--plot {arguments.plot} must end in one of {listing(_PLOT_ENDINGS)}.")
    taken = [path.resolve() for path in _inputs(arguments)]
    for flag, path in (
        ("--output", arguments.output),
        ("--plot", arguments.plot),
        ("--report", arguments.report),
    ):
        if path is None:
            continue
        if path.resolve() in taken:
            raise CVCIError(f"{flag} {path} would overwrite another of this command's files.")
        if (path.exists() and not path.is_file()) or not path.resolve().parent.is_dir():
            raise CVCIError(f"{flag} {path} must name an ordinary file in a folder that exists.")
        taken.append(path.resolve())


def _summary(results: CVCIResults, output_format: str, test: SpecifiedTest) -> str:
    if output_format == "json":
        return results.to_json(**vars(test))
    return str(getattr(results.summary(**vars(test)), f"as_{output_format}")())


def _figure(results: CVCIResults, file_format: str) -> bytes:
    from matplotlib.figure import Figure

    figure, buffer = Figure(figsize=(6.4, 9.2), layout="constrained"), io.BytesIO()
    results.plot_cv(figure.add_subplot(211))
    results.plot_path(figure.add_subplot(212))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", MISSING_GLYPH)  # the plots have said so once
        figure.savefig(buffer, format=file_format.lower(), dpi=200)
    return buffer.getvalue()
