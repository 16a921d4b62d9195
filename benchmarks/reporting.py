"""What the benchmarks share: running fits, and putting a table in its place in the manual."""

import os
import platform
import re
import warnings
from importlib.metadata import version
from pathlib import Path

from joblib import Parallel, delayed

from cvcistats import CVCIWarning, cvci

DOCS = Path(__file__).parents[1] / "docs"


def fit_quietly(*arguments, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CVCIWarning)
        return cvci(*arguments, **keywords)


def in_parallel(work, keys, *shared):
    """`work(*shared, key)` for each key, in order."""
    keys = list(keys)
    blocks = [keys[start : start + 25] for start in range(0, len(keys), 25)]
    tasks = (delayed(lambda block: [work(*shared, key) for key in block])(x) for x in blocks)
    return [result for block in Parallel(-1)(tasks) for result in block]


def markdown(frame):
    rows = [list(frame.columns), ["---"] * frame.shape[1], *frame.to_numpy()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def machine():
    cpuinfo = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "pandas", "statsmodels"))
    processor = found[1] if found else platform.processor()
    return f"{os.cpu_count()} cores ({processor}), Python {platform.python_version()}, {packages}"


def publish(name, text, write):
    """Replace what stands between <!-- name --> and <!-- /name --> in the manual."""
    print(text, flush=True)
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    # It is looked for even without `write`, so that a short run notices a lost table.
    pages = [*DOCS.glob("evidence/*.md"), *DOCS.glob("how-to/*.md")]
    (path,) = (page for page in pages if opening in page.read_text("utf-8"))
    if write:
        before, rest = path.read_text("utf-8").split(opening)
        path.write_text(f"{before}{opening}\n{text}\n{closing}{rest.split(closing)[1]}", "utf-8")
