"""Count the accepted ICES assessments whose advice is marked as in doubt.

python benchmarks/doubts.py [official | default | surveys]

`surveys` counts the fits of public stocks with surveys that fail a check of sense.
"""

import sys
import warnings
from pathlib import Path
from unittest import mock

import league
import pandas as pd

import bayesfish as bf
from bayesfish.data.formats import r_file

SHARED = Path(__file__).resolve().parents[2] / "shared"
STOCKS = SHARED / "data/ices-78/ices.stks.n78.Rdata"
MOST_MARKED = 4
WITH_SURVEYS = ["haddock", *sorted(league.OTHERS.keys() - {"baltic-herring", "plaice-2008"})]


def read_fits(names):
    """The file is large, so it is parsed once for all its stocks."""
    parse, parsed, fits = r_file.parse, [], {}

    def parse_once(source):
        if not parsed:
            parsed.append(parse(source))
        return parsed[0]

    with mock.patch.object(r_file, "parse", parse_once):
        for name in names:
            try:
                fits[name] = bf.read_fit(STOCKS, name=name)
            except bf.InputError:
                print(f"{name}: not read")
    return fits


def marked(fits, official, kind):
    """Any point that ICES has not set is worked out. The iterations are few, to save time."""
    count = advised = 0
    for name, fit in fits.items():
        theirs = official.loc[name]
        points = theirs.dropna().to_dict() if kind == "official" else {"iterations": 200}
        try:
            sheet = bf.advise(fit, points, iterations=1000, seed=1)
        except bf.InputError as error:
            print(f"{name}: refused. {error}")
            continue
        advised, count = advised + 1, count + bool(sheet.doubts)
        ratio = sheet.points.set_index("point")["value"]["fmsy"] / theirs["fmsy"]
        print(f"{name}: Fmsy/ICES's {ratio:.2f}.", *sheet.doubts, flush=True)
    print(f"With {kind} points, {count} of {advised} stocks are marked.")
    return count


def marked_fits():
    data = SHARED / "data"
    stocks = {path.name: bf.read_stock(path) for path in sorted((data / "league").iterdir())}
    stocks |= {name: league.read(data, name) for name in WITH_SURVEYS}
    for model in ("state-space", "sam"):
        fits = []
        for name, stock in stocks.items():
            try:
                fits.append(bf.model(model).optimize(stock, seed=1, draws=100))
            except bf.InputError as error:
                print(f"{name}: refused. {error}")
                continue
            print(f"{name}: {'' if fits[-1].converged else 'not '}converged.", *fits[-1].doubts)
        print(f"With {model}, {sum(bool(f.doubts) for f in fits)} of {len(fits)} fits are marked.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bf.BayesfishWarning)
    if sys.argv[1:] == ["surveys"]:
        sys.exit(marked_fits())
    official = pd.read_csv(SHARED / "reference/ices_78_official_points.csv", index_col="stock")
    fits = read_fits(official.index)
    counts = {k: marked(fits, official, k) for k in sys.argv[1:] or ("official", "default")}
    sys.exit(counts.get("official", 0) > MOST_MARKED)
