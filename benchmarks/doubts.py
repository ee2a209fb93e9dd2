"""Count the accepted ICES assessments whose advice is in doubt, and set our points beside ICES's.

python benchmarks/doubts.py [official | default | not-precautionary | surveys]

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
SETTINGS = {"default": {}, "not-precautionary": {"precautionary": False}}
# The default rules were chosen on every other one of the remaining stocks that have an Fmsy.
SET_ASIDE = ["had.27.6b", "her.27.3031"]
WITH_SURVEYS = sorted(league.OTHERS.keys() - {"baltic-herring", "plaice-2008"})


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


def advised(fits, official, kind):
    """Any point that ICES has not set is worked out. The iterations are few, to save time."""
    rows = {}
    for name, fit in fits.items():
        theirs = official.loc[name]
        points = theirs.dropna().to_dict()
        if kind != "official":
            points = {"iterations": 200, **SETTINGS[kind]}
        try:
            sheet = bf.advise(fit, points, iterations=1000, seed=1)
        except bf.InputError as error:
            print(f"{name}: refused. {error}")
            continue
        ours = sheet.points.set_index("point")
        rows[name] = {point: ours["value"][point] / theirs[point] for point in ("fmsy", "blim")}
        rows[name] |= {"proxy": ours["basis"]["fmsy"].startswith("Proxy")}
        rows[name] |= {"marked": bool(sheet.doubts), "closed": not sheet.catch}
        print(f"{name}: Fmsy/ICES's {rows[name]['fmsy']:.2f}.", *sheet.doubts, flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(f"With {kind} points, {table['marked'].sum()} of {len(table)} stocks are marked.")
    print("The advice is zero for", *table.index[table["closed"]])
    return table


def beside_official(table):
    """Counts of stocks, by our Fmsy and Blim over ICES's."""
    names = sorted(set(table.index[table["fmsy"].notna()]) - set(SET_ASIDE))
    groups = {"choosing": names[::2], "confirming": names[1::2], "both": names, "aside": SET_ASIDE}
    fmsy = table["fmsy"]
    counted = {
        "stocks": fmsy.notna(),
        "within 25%": fmsy.between(0.75, 1.25),
        "above 1.5": fmsy > 1.5,
        "above 2": fmsy > 2,
        "below 2/3": fmsy < 2 / 3,
        "proxy": table["proxy"],
        "Blim under half": table["blim"] < 0.5,
        "Blim over twice": table["blim"] > 2,
        "no catch": table["closed"],
    }
    counts = {group: pd.DataFrame(counted).reindex(own).sum() for group, own in groups.items()}
    return pd.DataFrame(counts).T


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
    tables = {k: advised(fits, official, k) for k in sys.argv[1:] or ("official", "default")}
    for kind in (kind for kind in tables if kind != "official"):
        print(f"Fmsy over ICES's, {kind}:", beside_official(tables[kind]).to_string(), sep="\n")
    sys.exit("official" in tables and bool(tables["official"]["marked"].sum() > MOST_MARKED))
