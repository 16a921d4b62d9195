"""The command's flags. Those left out take the defaults of the function `cvci`."""

import argparse
import re
import sys
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, NoReturn

from cvcistats._cli.printed import Printed, check_printed, path_or_printed
from cvcistats._core.errors import CVCIError, suggestion
from cvcistats._version import __version__

# The names of each one's family and link in statsmodels.
FAMILIES = {
    "gaussian": ("Gaussian", "Identity"),
    "binomial": ("Binomial", "Logit"),
    "probit": ("Binomial", "Probit"),
    "poisson": ("Poisson", "Log"),
    "gamma": ("Gamma", "Log"),
}
BY_SOURCE = "treatment", "groups", "weights", "offset"
FORMATS = {".txt": "text", ".json": "json", ".html": "html", ".tex": "latex", ".csv": "csv"}
_BARE_REWEIGHT = "--reweight-covariates"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.flags: dict[str, argparse.Action] = {}

    def group(self, title: str) -> Callable[..., object]:
        """Return a function that adds a flag under this heading, and remembers it."""
        group = self.add_argument_group(title)

        def add(flag: str, **options: Any) -> None:
            action = group.add_argument(flag, **options)
            self.flags.setdefault(action.dest, action)

        return add

    def error(self, message: str) -> NoReturn:
        raise CVCIError(f"{message}. See cvci --help.")


def number_or_text(text: str) -> float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def named_source(text: str) -> tuple[str, Path | Printed]:
    """Return the name and the source in ``NAME=FILE``. A bare file is named by its stem."""
    name, _, rest = text.partition("=")
    if name and rest and not Path(text).expanduser().exists() and "/" not in name:
        return name, path_or_printed(rest)
    source = path_or_printed(text)
    return source.stem if isinstance(source, Path) else text, source


def correlations(text: str) -> float | dict[str, float]:
    if "=" not in text:
        return float(text)
    return {name: float(x) for name, x in (entry.rsplit("=", 1) for entry in text.split(","))}


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """Return the flags' values, with `BY_SOURCE` and `subset` in the form that `cvci` takes."""
    parser = _parser()
    words = _with_negatives_joined(_with_reweight_bare(argv))
    arguments = parser.parse_intermixed_args(words)
    formulas = filter(None, (arguments.formula_obs, arguments.formula_exp))
    if _BARE_REWEIGHT in words and len({x.partition("~")[0].strip() for x in formulas}) > 1:
        parser.error(
            'the formula after --reweight has an outcome. To balance its terms, write "~ x". If it '
            "is one of the two models, put --reweight last"
        )
    if arguments.example and (arguments.exp or arguments.obs):
        parser.error("--example cannot be combined with --exp or --obs")
    check_printed(arguments)
    has_model = arguments.formula_obs or isinstance(arguments.exp, Printed)
    if not arguments.example and not (has_model and arguments.exp and arguments.obs):
        parser.error(
            "give a formula, --exp FILE and --obs FILE, or figures such as --exp 0.7,0.5,1.1 with "
            "only commas between them, or try --example lalonde"
        )
    if arguments.obs and len(dict(arguments.obs)) < len(arguments.obs):
        parser.error("the --obs files need different names; give each one, as in --obs NAME=FILE")
    names = list(dict(arguments.obs or ()))
    for keyword in BY_SOURCE:
        setattr(arguments, keyword, _by_source(getattr(arguments, keyword), names))
    arguments.subset = _subset(arguments, names)
    return arguments


def flags() -> dict[str, argparse.Action]:
    """Return the flags by the name of the keyword that each sets."""
    return _parser().flags


def _with_reweight_bare(argv: Sequence[str] | None) -> list[str]:
    """Return the words with `--reweight` kept from taking a formula that has an outcome."""
    words = list(sys.argv[1:] if argv is None else argv)
    for index, (word, following) in enumerate(pairwise(words)):
        if word == "--reweight" and re.match(r"\s*[^\s~-].*~", following, re.DOTALL):
            words[index] = _BARE_REWEIGHT
    return words


def _with_negatives_joined(words: list[str]) -> list[str]:
    """Return the words with figures such as -0.3,0.1 kept from being read as a flag."""
    joined: list[str] = []
    for word in words:
        if joined[-1:] in (["--exp"], ["--obs"]) and re.match(r"-[\d.]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _by_source(texts: list[str] | None, names: list[str]) -> str | dict[str, str | None] | None:
    """Return one column for every table, or a dict from each ``exp=a,obs=b,NAME=c``."""
    starts = tuple(f"{key}=" for key in ("exp", "obs", *names))
    common, columns = None, dict[str, str | None]()
    for text in texts or ():
        if not text.startswith(starts):
            common = text
            continue
        # Any other comma or equals sign belongs to a name.
        for entry in re.split(f",(?={'|'.join(map(re.escape, starts))})", text):
            start = max(filter(entry.startswith, starts), key=len)
            columns[start[:-1]] = entry.removeprefix(start) or None
    if not columns:
        return common
    return columns if common is None else {"exp": common, "obs": common} | columns


def _subset(arguments: argparse.Namespace, names: list[str]) -> Any:
    """Return each table's own condition, together with the one for all."""
    common: str | None = arguments.subset
    own = {"exp": arguments.subset_exp, "obs": arguments.subset_obs}
    for name, condition in arguments.subset_of or ():
        if name not in names:
            raise CVCIError(
                f"--subset-of names {name!r}, but no --obs file has that name."
                f"{suggestion(name, names)} Name a file with --obs NAME=FILE."
            )
        own[name] = condition
    if not any(own.values()):
        return common
    return {key: f"({common}) & ({x})" if common and x else x or common for key, x in own.items()}


@cache
def _parser() -> _Parser:
    switch = argparse.BooleanOptionalAction
    parser = _Parser(
        prog="cvci",
        description="Combine a randomised experiment with observational data.",
        epilog='Example: cvci "re78 ~ treat + re75" --exp nsw.csv --obs psid.dta. '
        "In place of a FILE, give published figures: ESTIMATE,STD_ERR or ESTIMATE,LOWER,UPPER. For "
        "a control arm put control: in front, or give EVENTS/N. Figures as --exp need no formula. "
        "A COLUMN is one name for all tables, or exp=COLUMN,obs=COLUMN with either left out. "
        "For --groups, --weights and --offset, NAME=COLUMN overrides obs for one --obs file. "
        "Formulas are Python code: run only those you trust.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "formula_obs", nargs="?", help='the observational model, as "y ~ treat + x"'
    )
    parser.add_argument("formula_exp", nargs="?", help="the experiment's (default: the same)")
    parser.add_argument("--version", action="version", version=f"cvcistats {__version__}")

    add = parser.group("data")
    add("--exp", type=path_or_printed, metavar="FILE", help="the experiment")
    add(
        "--obs",
        type=named_source,
        action="append",
        metavar="[NAME=]FILE",
        help="observational data; repeat it for several",
    )
    add("--subset", metavar="CONDITION", help='the rows to use, as "age >= 18"')
    add("--subset-exp", metavar="CONDITION", help="the same for the experiment alone")
    add("--subset-obs", metavar="CONDITION", help="the same for the observational data alone")
    add(
        "--subset-of",
        nargs=2,
        action="append",
        metavar=("NAME", "CONDITION"),
        help="the same for one --obs file, in place of --subset-obs",
    )
    add("--example", choices=["lalonde"], help="use the NSW experiment and the PSID-1 controls")
    add("--sep", help="a text file's separator (default: detected)")
    add("--decimal", help="its decimal mark, . or ,")
    add("--thousands", help="its thousands separator")
    add("--encoding", help="its encoding, such as cp1250")
    add(
        "--sheet",
        help="an Excel sheet or a data frame in an .rda file, by name or by position from 0",
    )

    add = parser.group("published figures")
    add("--ratio", action="store_true", help="they are a ratio's, as printed")
    add("--level", type=float, help="of their intervals (default 0.95)")
    add("--corr", type=correlations, metavar="R", help="each source's with --exp, or NAME=R,...")

    add = parser.group("model")
    add("--treatment", action="append", metavar="COLUMN", help="the treatment")
    add("--treated", metavar="LEVEL", help="its treated level")
    add("--control", metavar="LEVEL", help="its control level, among several arms")
    add(
        "--measure",
        help="such as ratio, odds_ratio or hazard_ratio (default: difference, or rmst for Surv)",
    )
    add("--horizon", type=float, metavar="TIME", help="up to which survival is compared")
    add(
        "--censoring",
        metavar="HOW",
        help='"adjust" for the covariates, or for "~ x" (default: independent)',
    )
    add("--by", metavar="NAME", help="a column of subgroups")
    add(
        "--reweight",
        nargs="?",
        const=True,
        metavar="FORMULA",
        help='balance the covariates, or "~ x"',
    )
    add(_BARE_REWEIGHT, dest="reweight", action="store_const", const=True, help=argparse.SUPPRESS)
    add(
        "--no-reweight",
        dest="reweight",
        action="store_const",
        const=False,
        help="do not, even for a hazard ratio",
    )
    add("--prognostic", action=switch, help="adjust for a prognostic score")
    add("--groups", action="append", metavar="COLUMN", help="clusters")
    add("--weights", action="append", metavar="COLUMN", help="sampling weights")
    add("--offset", action="append", metavar="COLUMN", help="offset to the linear predictor")
    add("--family", choices=FAMILIES, help="a GLM; binomial is logit, gamma has the log link")
    add("--target", help="whose effect: exp (default) or obs")
    add("--missing", help="incomplete rows: drop (default), adjust or raise")
    add("--engine", help="patsy (default) or formulaic")

    add = parser.group("fit")
    add("--method", help="aipw (default), plugin, difference, ipw or aipw_split")
    add("--n-folds", type=number_or_text, metavar="K", help="folds (default 5), or loo")
    add("--n-repeats", type=int, metavar="N", help="splits averaged (default 100)")
    add("--lambdas", type=numbers, metavar="A,B,...", help="candidates (default: exact minimum)")
    add(
        "--max-weight",
        type=number_or_text,
        metavar="W",
        help="cap the weight: 0 to 1, or precision",
    )
    add("--n-boot", type=int, metavar="N", help="bootstrap replicates (default 1000)")
    add("--propensity", type=number_or_text, help='a number, a column or a formula "~ x"')
    add("--holdout-shared", action=switch, help="hold shared rows out of both fits")
    add("--rng", type=int, metavar="SEED", help="the seed (default 0)")
    add("--n-jobs", type=int, metavar="N", help="workers (default 1)")

    add = parser.group("output")
    add("--format", choices=list(FORMATS.values()), help="default: by --output's ending, else text")
    add("--output", type=Path, metavar="FILE", help="write the summary here, not to the terminal")
    add("--alpha", type=float, default=0.05, help="one minus the intervals' level (default 0.05)")
    add("--alternative", default="two-sided", help="two-sided (default), larger or smaller")
    add(
        "--margin",
        type=float,
        metavar="NULL",
        help="the null value as printed, so 1.3 for a hazard ratio",
    )
    add(
        "--max-bias",
        type=numbers,
        metavar="A,B,...",
        help="test under this bound on the bias (for a ratio, its log), or tabulate several",
    )
    add(
        "--max-alpha",
        type=float,
        metavar="CAP",
        help="the error rate that no bias can push that test past",
    )
    add("--report", type=Path, metavar="FILE", help="also write the one-page HTML report")
    add("--plot", type=Path, metavar="FILE", help="save the CV curve and path (.png, .pdf, .svg)")
    return parser
