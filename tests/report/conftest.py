import base64
import html
import re
from types import SimpleNamespace

import pytest

import bayesfish as bf

# Markup, mathematics that cannot be parsed, a letter that hides a legend entry, and quotes.
STOCK_NAME = '<b>Cod</b> & $\\frac{$ "x"'
INDEX_NAMES = ("_hidden $^$", "<script>alert(1)</script>")


def renamed(simulation):
    stock = simulation.stock
    indices = [i.replace(name=name) for i, name in zip(stock.indices, INDEX_NAMES, strict=True)]
    truth = simulation.truth.assign_coords(index=list(INDEX_NAMES))
    return SimpleNamespace(stock=stock.replace(name=STOCK_NAME, indices=indices), truth=truth)


@pytest.fixture(scope="session")
def aged():
    return renamed(bf.simulate_stock(seed=1, years=20, ages=5, indices=2))


@pytest.fixture(scope="session")
def pooled():
    return renamed(bf.simulate_production(seed=1, index_sd=(0.15, 0.25)))


@pytest.fixture(scope="session")
def aged_fit(aged):
    return bf.model("catch-at-age").sample(aged.stock, seed=1)


@pytest.fixture(scope="session")
def xsa_fit(aged):
    return bf.XSA().optimize(aged.stock, seed=1)


@pytest.fixture(scope="session")
def pooled_fit(pooled):
    return bf.model("biodyn").optimize(pooled.stock, seed=1, draws=400)


@pytest.fixture(scope="session")
def pooled_examination(pooled_fit):
    return bf.diagnose.examine(pooled_fit, peels=3, replicates=4, starts=3)


@pytest.fixture(scope="session")
def pooled_model(pooled_fit):
    return bf.condition(pooled_fit, iterations=60, seed=1, process_sd=0.1)


@pytest.fixture(scope="session")
def procedures():
    return {
        "careful $": bf.Procedure(estimator=bf.Shortcut(), rule=bf.HockeyStick()),
        "<i>greedy</i>": bf.Procedure(rule=bf.ConstantCatch(catch="2 msy")),
    }


@pytest.fixture(scope="session")
def evaluation(pooled_model, procedures):
    with pytest.warns(bf.BayesfishWarning, match="cap on F"):
        return bf.evaluate(pooled_model, procedures, years=9, seed=1)


@pytest.fixture(scope="session")
def full_report(pooled, pooled_fit, pooled_examination, pooled_model, procedures, evaluation):
    """One of everything that a report takes."""
    rule = procedures["careful $"]
    with pytest.warns(bf.BayesfishWarning, match="cap on F"):
        tuning = bf.tune(pooled_model, rule, between=(0.3, 2), at_most=0.05, years=9, seed=1)
    return bf.report(
        pooled_fit,
        evaluation,
        bf.kobe_matrix(pooled_model, years=4, seed=1),
        None,
        {"Status quo": bf.forecast(pooled_model, years=4, seed=1), "Stick": rule},
        bf.diagnose.jackknife(pooled_fit),
        pooled_examination,
        bf.diagnose.profile(pooled_fit, "r", points=5),
        bf.catch_options(pooled_model, seed=1),
        tuning,
        truth=pooled.truth,
    )


@pytest.fixture(scope="session")
def read():
    """Splits a report into its words, the text of its pictures, and its tables by caption."""

    def words(markup):
        return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", markup)).split())

    def split(report):
        body = report.html.partition("<body>")[2]
        pictures = [base64.b64decode(b).decode() for b in re.findall(r'base64,([^"]+)"', body)]
        tables = {
            words(caption): [
                [words(cell) for cell in re.findall(r"<t[dh] [^>]*>(.*?)</t[dh]>", row, re.S)]
                for row in re.findall(r"<tr>(.*?)</tr>", rows, re.S)
            ]
            for caption, rows in re.findall(r"<caption>(.*?)</caption>(.*?)</table>", body, re.S)
        }
        return SimpleNamespace(
            words=words(body),
            pictures=pictures,
            table=lambda part: next(rows for name, rows in tables.items() if part in name),
            code=[html.unescape(text) for text in re.findall(r"<pre>(.*?)</pre>", body, re.S)],
        )

    return split
