"""How much the standard error moves because a replicate averages fewer splits than the fit."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock

import pandas as pd
from reporting import markdown, publish

from cvcistats import cvci, datasets
from cvcistats._experimental.methods import METHODS

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from published import FORMULAS


def standard_error(controls, method, n_splits, n_boot):
    # Equal blocks give both fits the same resamples, so that only the splits differ.
    with (
        mock.patch.dict(METHODS, {method: replace(METHODS[method], replicate_splits=n_splits)}),
        mock.patch("cvcistats._fitting.run.block_size", lambda *_: 5),
    ):
        return cvci(
            FORMULAS[8], None, *datasets.load_lalonde(controls), method, n_boot=n_boot
        ).ate_se


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--write", action="store_true", help="update the manual")
    args = parser.parse_args()
    rows = []
    for method in "aipw", "plugin", "difference", "aipw_split":
        used = METHODS[method].replicate_splits
        rows.append({"`method`": f'`"{method}"`', "Splits in a replicate": used})
        for controls in "psid1", "cps1":
            few, all_100 = (
                standard_error(controls, method, n, args.replicates) for n in (used, 100)
            )
            rows[-1][controls.upper()] = f"{few / all_100 - 1:+.1%}"
    publish("splits", markdown(pd.DataFrame(rows)), args.write)


if __name__ == "__main__":
    main()
