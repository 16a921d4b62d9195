"""The report: one HTML page that loads nothing and holds no individual's data."""

import base64
import html
import io
import platform
import warnings
from collections.abc import Callable, Iterable, Sequence
from importlib import metadata, resources
from string import Template
from typing import TYPE_CHECKING

import pandas as pd

from cvcistats._fitting.fit import Fit
from cvcistats._report import narrative, page_tables
from cvcistats._report.effects import contradiction
from cvcistats._report.fonts import MISSING_GLYPH, lend_fonts
from cvcistats._report.methods import methods_paragraph, references
from cvcistats._report.page_tables import paragraph
from cvcistats._report.repeated_notes import without_repeats
from cvcistats._report.specified import SpecifiedTest
from cvcistats._report.tables import TextSafeSummary
from cvcistats._report.verdicts import one_sided_caution
from cvcistats._report.words import plain
from cvcistats._version import __version__

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A caption, a height in inches, and what draws on the axes.
Plot = tuple[str, float, Callable[["Axes"], object]]
_LIBRARIES = "numpy", "pandas", "scipy", "statsmodels", "patsy", "formulaic", "scikit-learn"


def report_page(
    fit: Fit,
    summary: TextSafeSummary,
    balance: pd.DataFrame | None,
    plots: Sequence[Plot],
    test: SpecifiedTest,
) -> str:
    """Return the page. Only its last section, which has the summary, speaks Python."""
    notes, caution = [*test.doubts(fit), *without_repeats(fit)], one_sided_caution(fit, test)
    doubts, remarks = (
        [plain(x) for x in notes if x.is_doubt == wanted] for wanted in (True, False)
    )
    answer = [narrative.answer(fit, test), plain(caution) if caution else ""]
    if test.bound is not None and contradiction(fit, test.bound):
        answer.append("The data contradict the bound on the bias that the test assumes.")
    if doubts:
        answer.append("There are warnings below, which may bear on this result.")
    methods = methods_paragraph(fit, test)
    of_rows = {
        "arms": "<h2>The arms</h2>\n" + page_tables.arms(fit),
        "flow": page_tables.flow(fit),
        "balance": "<h2>Balance</h2>\n" + page_tables.balance(balance),
    }
    template = resources.files("cvcistats._report").joinpath("page.html").read_text("utf-8")
    return Template(template).substitute(
        dict.fromkeys(of_rows, "") if fit.is_of_estimates else of_rows,
        title=html.escape(narrative.title(fit)),
        question=paragraph(narrative.question(fit)),
        test=paragraph(narrative.the_test(fit, test)),
        answer=paragraph(" ".join(filter(None, answer)), "result"),
        results=page_tables.results(fit, test),
        warnings=_listed(doubts) or paragraph("There are none."),
        subgroups=page_tables.subgroups(fit, test),
        sources=page_tables.sources(fit, test),
        notes=_listed(remarks),
        figures="\n".join(map(_figure, plots)),
        methods=paragraph(methods),
        references=_listed(references(methods)),
        settings=page_tables.settings(fit, test),
        summary=summary.as_html(),
        versions=html.escape(_versions()),
    )


def _listed(items: Iterable[str]) -> str:
    lines = "".join(f"<li>{html.escape(item)}</li>" for item in dict.fromkeys(items))
    return f"<ul>{lines}</ul>" if lines else ""


def _figure(plot: Plot) -> str:
    """Return it as HTML. If no font here can draw its labels, the reader's browser draws them."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    caption, height, draw = plot
    figure, buffer = Figure(figsize=(6.4, height), layout="constrained"), io.BytesIO()
    draw(figure.add_subplot())
    if lend_fonts(figure):
        kind = "svg+xml"
        with rc_context({"svg.fonttype": "none", "svg.hashsalt": "0"}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", MISSING_GLYPH)
            figure.savefig(buffer, format="svg", metadata={"Creator": None, "Date": None})
    else:
        kind = "png"
        figure.savefig(buffer, format="png", dpi=160, metadata={"Software": None})
    image, caption = base64.b64encode(buffer.getvalue()).decode(), html.escape(caption)
    return (
        f'<figure><img alt="{caption}" src="data:image/{kind};base64,{image}">'
        f"<figcaption>{caption}</figcaption></figure>"
    )


def _versions() -> str:
    versions = [f"cvcistats {__version__}", f"Python {platform.python_version()}"]
    for name in _LIBRARIES:
        try:
            versions.append(f"{name} {metadata.version(name)}")
        except metadata.PackageNotFoundError:
            continue
    return ", ".join(versions)
