"""The advice sheet: a catch for next year, with all that a manager needs beside it."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayesfish._display import as_html
from bayesfish._keywords import checks_keywords
from bayesfish._version import __version__
from bayesfish.advice.category3 import Category3Rule, CHRRule, RBRule, RFBRule
from bayesfish.advice.sheet.ages import advice_by_age
from bayesfish.advice.sheet.findings import AdviceSettings, Findings, scenarios_for
from bayesfish.advice.sheet.index import advice_by_index, advice_for_stock
from bayesfish.advice.sheet.production import advice_by_production
from bayesfish.advice.sheet.review import reviewed
from bayesfish.assess.fit import Fit
from bayesfish.assess.model import settle_seed
from bayesfish.data.stock import Stock
from bayesfish.data.write import write_csv, write_text
from bayesfish.errors import InputError, warn
from bayesfish.project.by_age import at_age, medians
from bayesfish.report import page, theme
from bayesfish.report.sections import sheet as parts
from bayesfish.report.wording import assessment_name, heading, plain
from bayesfish.report.workbook import BY_AGE, as_table, save_workbook

if TYPE_CHECKING:
    from bayesfish.mse.procedure import Procedure

_METHODS = {
    "ages": "ICES's MSY approach, from an assessment by age",
    "production": "ICES's fractile rule, from a production model",
    "index": "ICES's rule for a stock with an index and no assessment",
}


class Advice(Findings):
    """An advice sheet. Its tables hold the numbers before rounding.

    Attributes:
        catch: The advised catch.
        year: The year that it is for.
        basis: Why, in words.
        options: The catch scenarios, with the advice first. The columns are those of
            `catch_options`, with `tac_change`, `advice_change` and `reached`. A target that is not
            `reached` shows the nearest that can be. A forecast with no uncertainty has no
            `p_below_blim`. For rfb, rb and chr, the rule's terms.
        points: `point, value, basis`.
        status: The last three years' estimates against each point, and whether that is `met`.
        assumptions: Those for the intermediate year.
        inputs: With ages, the `basis` of each input by age in each year of the forecast.
        history: `quantity, year, estimate, lower, upper, assumed`, with 95% intervals.
        comparison: The `change` from the last advice, TAC and catch.
        kobe_matrix: For a production model, as `kobe_matrix` gives it.
        notes: How the reference points were found, and any setting that was not used.
        warnings: What stands in the way of using the advice, with the doubts first.
        doubts: The checks of sense that the fit or the advice fail, and what to try. With any, the
            headline says that the advice is in doubt.
        mc_se: The Monte Carlo standard error of `catch`.
        seed: The seed, which gives the same numbers again.
        kind: "ages", "production" or "index".
        name: The stock's name.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> sheet = bf.advise(fit, iterations=100, seed=1)
        >>> sheet.year
        51
    """

    @cached_property
    @theme.ours()
    def html(self) -> str:
        """The sheet as one page, which opens offline and prints on A4."""
        subtitle = f"Advice{f' for {self.year}' if self.year else ''}, by {_METHODS[self.kind]}"
        footer = f"{name}. " if (name := self._extras.get("assessment")) else ""
        footer += f"Made with bayesfish {__version__}"
        footer += f" and the seed {self.seed}" * (self.seed is not None)
        footer += ". It follows ICES's methods, and is not advice from ICES."
        body = page.sections([("", parts.blocks(self))])
        title = self._extras.get("title") or heading("Catch advice", self.name)
        return page.render(plain(title), subtitle, body, footer, sheet=True)

    def by_age(self) -> pd.DataFrame:
        """Each scenario's forecast, with a row for each year and age, as in `Forecast.by_age`."""
        return self._by_age.copy()

    @cached_property
    def _by_age(self) -> pd.DataFrame:
        if self._origin is None:
            raise InputError("This sheet has no forecast by age. That needs a fit with ages.")
        fit, how, conditioning, goals = self._origin
        scenarios = scenarios_for(fit, how, conditioning, self.seed or 0)
        part: Any = scenarios.part
        tables = {
            label: medians(at_age(scenarios.om, scenarios.plan(goal), scenarios.seed), part)
            for label, goal in goals.items()
        }
        return pd.concat(tables, names=["scenario"]).reset_index("scenario").reset_index(drop=True)

    def procedure(self, estimator: Any = None, **settings: Any) -> "Procedure":
        """The procedure that makes this advice, with its points, assumptions and rule.

        What is stated for named years holds only in those years. `settings` are of `Procedure`.
        """
        from bayesfish.mse.of_advice import procedure_of_advice

        assert self._how is not None
        if self._origin is None:
            return procedure_of_advice(self._how, self._stock, None, estimator, settings)
        fit, how, conditioning, _ = self._origin
        part: Any = scenarios_for(fit, how, conditioning, self.seed or 0).part
        return procedure_of_advice(how, self._stock, conditioning, estimator, settings, part)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the page to a .html file, or the tables to a .xlsx file, or all to a folder.

        A folder gets `advice.html`, `advice.xlsx`, and each table as CSV.
        """
        path = Path(path)
        if path.suffix.lower() in (".html", ".htm"):
            return write_text(self.html, path)
        if path.suffix.lower() == ".xlsx":
            return save_workbook(self._worksheets(), path)
        if path.suffix.lower() in (".pdf", ".csv", ".nc"):
            raise InputError(
                f"{path}: a sheet is saved as .html, as .xlsx or in a folder. For a PDF, print the "
                "page from a browser."
            )
        for name in ("advice.html", "advice.xlsx"):
            self.save(path / name)
        for name, table in self._csv().items():
            write_csv(table, path / f"{name}.csv")
        return path

    @property
    def _title(self) -> str:
        return self._extras.get("title") or self.name

    def _csv(self) -> dict[str, pd.DataFrame]:
        tables = {"catch_options": self.options, "ices_points": self.points[["point", "value"]]}
        names = ("status", "assumptions", "inputs", "history", "comparison", "kobe_matrix")
        tables |= {f"advice_{name}": getattr(self, name) for name in names}
        tables |= {"advice_by_age": self._by_age} if self._origin else {}
        return {name: table for name, table in tables.items() if table is not None and len(table)}

    def _worksheets(self) -> dict[str, page.Table]:
        banner, history = parts.headline(self), self.history.astype({"assumed": str})
        lines = [banner.headline, banner.detail, *(f"Warning: {w}" for w in parts.cautions(self))]
        rows = [[line] for line in (*lines, *self.notes)]
        caption = "The stock over time, with 95% intervals."
        found = {
            "Advice": page.Table("", [self._title], rows),
            **parts.tables(self),
            "History": as_table(history, caption),
        }
        if self._origin:
            found["Forecast by age"] = as_table(self._by_age, BY_AGE)
        return found

    def __repr__(self) -> str:
        banner, table = parts.headline(self), next(iter(parts.tables(self).values()))
        text = table.frame().to_string(index=False)
        lines = [f"{self._title}: {banner.headline}.", banner.detail, table.caption, text]
        lines += [f"Note: {text}" for text in self.notes]
        return "\n".join(lines + [f"Warning: {text}" for text in parts.cautions(self)])

    def _repr_html_(self) -> str:
        banner = parts.headline(self)
        tables = {t.caption: t.frame() for t in parts.tables(self).values()}
        title = f"{self._title}: {banner.headline}. {banner.detail}"
        return as_html(title, tables, self.notes, parts.cautions(self))


@checks_keywords
def advise(
    fit: Fit | Stock, points: Any = None, *, seed: int | None = None, **settings: Any
) -> Advice:
    """Advice for the second year after the last catch, as ICES gives it.

    A fit with ages follows the MSY approach, and a production model the fractile rule. A stock
    with no fit follows the `rule` "rfb", "rb" or "chr".

    Args:
        fit: An assessment; or a stock, for those three rules.
        points: For a fit with ages, what `eqsim` returns; by default it is run. Or a mapping of its
            keywords: one with just points, among them `fmsy`, `btrigger` and `blim`, is used alone.
        seed: Without one, a seed is drawn and recorded.

    Keyword Args:
        intermediate: The target of the year between the data and the advice, such as
            `{"catch": 9e4}`. By default, the status quo F. `{"f": "last"}` is the last year's F,
            and `{"catch": "tac"}` the `last_tac`.
        f_after: The F of the year after the advice, such as "status quo". By default each
            scenario's own goes on. After no catch it is always 0.
        ssb_year: Whose SSB drives the rule: the "advice" year's, or the "intermediate" year's.
        last_advice: The catch that was last advised.
        last_tac: The TAC now in force.
        options: More scenarios by label, as in `catch_options`.
        shares: How fleets divide the catch, as in `forecast`.
        conditioning: Settings of `condition` for the forecast. By default, recruits vary about the
            geometric mean of the last ten years.
        iterations: Of the forecast; 10,000 by default.
        rule: A `FractileRule`, `RFBRule`, `RBRule` or `CHRRule`, or the name or table of one.
        mean_length: For those last rules, as in `rfb`; and so are `lengths`, `discard_rate` and
            `discard_survival`.

    Returns:
        The advice sheet.

    Examples:
        >>> import bayesfish as bf
        >>> fit = bf.model("biodyn").optimize(bf.simulate_production(seed=1).stock, draws=50)
        >>> sheet = bf.advise(fit, intermediate={"catch": 50}, iterations=100, seed=1)
        >>> path = sheet.save("advice.html")
    """
    how = AdviceSettings(**settings)
    if isinstance(how.rule, Category3Rule) and isinstance(fit, Fit | Stock):
        if points is not None:
            raise InputError(f"points: the rule '{how.rule.use}' has its own. Leave them out.")
        found = advice_for_stock(fit.stock if isinstance(fit, Fit) else fit, how)
        if isinstance(fit, Fit):
            unused = f"The fit is not used: the rule '{how.rule.use}' reads only its stock's data."
            found = replace(found, notes=(*found.notes, unused))
        if seed is not None:
            unused = f"`seed` is not used, since the rule '{how.rule.use}' draws nothing at random."
            found = replace(found, notes=(*found.notes, unused))
        return _issued(reviewed(found, how))
    if not isinstance(fit, Fit):
        raise InputError(
            f"Advice starts from a Fit, not from a {type(fit).__name__}. Get one from a model's "
            '`sample`, or give a stock with rule = "rfb", "rb" or "chr".'
        )
    advice_for = advice_by_age if "numbers" in fit.posterior else advice_by_production
    found = reviewed(advice_for(fit, points, how, settle_seed(seed)), how, fit)
    return _issued(replace(found, _extras={**found._extras, "assessment": assessment_name(fit)}))


def rfb(index: Any, *, catch: Any = None, name: str = "stock", **settings: Any) -> Advice:
    """Advice by ICES's rfb rule, from plain inputs.

    Args:
        index: A biomass index: a list that ends with its latest value, or values by year.
        catch: The catch, likewise. Its last three years stand in for a missing `last_advice`.
        name: The stock's name on the sheet.

    Keyword Args:
        last_advice: A, the catch that was last advised.
        mean_length: The latest mean length of the catch from Lc upward, or those by year.
        lengths: In place of that and `lc`, numbers caught by length; or a table of them, with a row
            a year and a column a length.
        linf: With `k`, `lc`, `index_trigger` and the other settings of `RFBRule`.
        discard_rate: The share of the catch that is discarded.
        discard_survival: The share of those that survive. The rule then sets the dead catch.

    Returns:
        The advice sheet.

    Examples:
        >>> import bayesfish as bf
        >>> index = [9, 8, 10, 11, 12]
        >>> sheet = bf.rfb(index, last_advice=100, mean_length=36, linf=58, k=0.11, lc=26)
    """
    return _by_index(RFBRule, index, catch, name, settings)


def rb(index: Any, *, catch: Any = None, name: str = "stock", **settings: Any) -> Advice:
    """Advice by ICES's rb rule, which needs no lengths. The inputs are those of `rfb`.

    Args:
        index: A biomass index: a list that ends with its latest value, or values by year.
        catch: The catch, likewise.
        name: The stock's name.
        **settings: Those of `RBRule`, and the keywords of `rfb`.

    Returns:
        The advice sheet.

    Examples:
        >>> import bayesfish as bf
        >>> bf.rb([10, 10, 10, 15, 15], last_advice=100, index_trigger=5).catch
        75.0
    """
    return _by_index(RBRule, index, catch, name, settings)


def chr(index: Any, *, catch: Any = None, name: str = "stock", **settings: Any) -> Advice:
    """Advice by ICES's chr rule. The inputs are those of `rfb`, with `CHRRule`'s settings.

    Give `harvest_rate`; or `catch`, with `reference_years` or with mean lengths by year.

    Args:
        index: A biomass index: a list that ends with its latest value, or values by year.
        catch: The catch, likewise.
        name: The stock's name.
        **settings: Those of `CHRRule`, and the keywords of `rfb`.

    Returns:
        The advice sheet.

    Examples:
        >>> import bayesfish as bf
        >>> bf.chr([9, 8, 10, 11, 12], harvest_rate=10, last_advice=55, index_trigger=5).catch
        60.0
    """
    return _by_index(CHRRule, index, catch, name, settings)


def _by_index(
    kind: type[Category3Rule], index: Any, catch: Any, name: str, settings: Mapping[str, Any]
) -> Advice:
    own = {
        key: v
        for key, v in settings.items()
        if key in AdviceSettings.model_fields.keys() - {"rule"}
    }
    rule = kind(**{key: value for key, value in settings.items() if key not in own})
    how = AdviceSettings(rule=rule, **own)
    return _issued(reviewed(advice_by_index(index, catch, how, str(name)), how))


def _issued(found: Findings) -> Advice:
    for doubt in found.warnings:
        warn(doubt)
    return Advice(**vars(found))
