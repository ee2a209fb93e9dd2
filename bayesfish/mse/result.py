"""What a management strategy evaluation found."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesfish._display import as_html, short
from bayesfish._storage import write_groups
from bayesfish.errors import InputError, suggest
from bayesfish.mse.objectives import default_from_years, verdicts
from bayesfish.mse.statistics import STATISTICS, YEARLY
from bayesfish.mse.tally import PLACES, REFERENCE_SET, Periods, Tally, settle_periods
from bayesfish.project.bands import bands
from bayesfish.project.fleets import of_fleets, totals
from bayesfish.project.unused import NOT_USED

_PLAIN_FIELDS = (
    "iterations",
    "seed",
    "weights",
    "periods",
    "specification",
    "notes",
    "warnings",
    "seconds",
)
_TABLES = ("performance", "counts", "reference_points", "objectives")
_CAPPED = "met the cap on F"
_MOST_NAMED, _MOST_ROWS = 6, 20
_HEADLINE = ["risk3", "p_green", "b_bmsy", "f_fmsy", "catch", "catch_variability"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MSEResult:
    """Every procedure on every operating model.

    Tables begin with the columns `operating_model` and `stock` where there are several. Several
    operating models are also given together, by their weights, as "reference set". For a stock
    with ages, B means SSB.

    Attributes:
        data: The kept iterations, by `operating_model`, `procedure`, `stock`, `iteration` and
            `year`: the true, observed, perceived, advised and taken values. `catch_by_fleet`,
            `landings_by_fleet` and `fbar_by_fleet` are also by `fleet`. With banking, `balance` is
            the quota that is owed to the fleet after the year.
        iterations: How many were run.
        seed: The seed, which gives the same numbers again.
        weights: Of the operating models. Those with 0 are robustness cases.
        periods: The first and last year of each, by name.
        specification: The operating models and the procedures, as plain values.
        notes: The operating models' assumptions, and what was given but is not used.
        warnings: Failed decisions, years in which the cap on F held the catch back, and whatever
            else stands in the way of trusting the result.
        seconds: How long the run took.

    Examples:
        >>> import bayesfish as bf
        >>> om = bf.life_history(iterations=20, seed=1)
        >>> procedure = bf.Procedure(estimator="shortcut", rule=bf.ICESRule())
        >>> result = bf.evaluate(om, {"ices": procedure}, years=6, seed=1)
        >>> table = result.performance()
    """

    data: xr.Dataset
    iterations: int
    seed: int
    weights: Mapping[str, float]
    periods: Periods
    specification: Mapping[str, Any]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    seconds: float
    _tables: Mapping[str, pd.DataFrame]
    # The fitted years by (operating_model, stock, iteration, year), and the stocks' own data
    # with any simulated indices.
    _past: xr.Dataset
    _inputs: Mapping[str, xr.Dataset]

    def __post_init__(self) -> None:
        for variable in self.data.data_vars.values():
            variable.values.flags.writeable = False

    @property
    def operating_models(self) -> tuple[str, ...]:
        """Their names."""
        return tuple(self.data["operating_model"].values.tolist())

    @property
    def procedures(self) -> tuple[str, ...]:
        """Their names."""
        return tuple(self.data["procedure"].values.tolist())

    @property
    def stocks(self) -> tuple[str, ...]:
        """Their names."""
        return tuple(self.data["stock"].values.tolist())

    @property
    def years(self) -> np.ndarray:
        """The projected years."""
        return self.data["year"].values

    @property
    def statistics(self) -> dict[str, str]:
        """What each statistic is, and which kind of reference point it uses."""
        points = self._tables["reference_points"]
        kinds = dict.fromkeys(points["kind"])
        whose = f", by {' or '.join(kinds)}" + " (see the reference points)" * (len(kinds) > 1)
        known = {n: s.description + whose * s.uses_points for n, s in (STATISTICS | YEARLY).items()}
        return known | self.specification.get("statistics", {})

    def objectives(self) -> pd.DataFrame:
        """`procedure, objective, value, mc_se, met, in_doubt`, with each objective's terms.

        A verdict is `in_doubt` within two Monte Carlo errors of its limit. `catch` is the mean
        over the objective's years.
        """
        return self._tidy(self._tables["objectives"])

    def factors(self, of: str = "procedure") -> pd.DataFrame:
        """The values in its grid of each "procedure", or of each "operating_model"."""
        if of not in PLACES[:2]:
            raise InputError(f"of: found {of!r}. {suggest(of, PLACES[:2])}")
        names, known = self.data[of].values.tolist(), self.specification.get("factors", {})
        return pd.DataFrame([{of: name} | known.get(of, {}).get(name, {}) for name in names])

    @property
    def _case(self) -> str:
        return REFERENCE_SET if len(self.operating_models) > 1 else self.operating_models[0]

    def _verdicts(self, case: str | None = None) -> pd.DataFrame:
        return verdicts(self._tables["objectives"], case or self._case)

    def _rivals(self, case: str) -> list[str]:
        """The procedures that meet the objectives with a catch within two errors of the best's."""
        found, first = self._verdicts(case), self._tables["objectives"].iloc[0]
        if not found["best"].any() or self.data.sizes["iteration"] < 2:
            return []
        catch = self.data["catch"].sel(
            stock=first["stock"], year=slice(first["start"], first["end"])
        )
        weights = self.weights if case == REFERENCE_SET else {case: 1}
        mean: Any = sum(w * catch.sel(operating_model=c).mean("year") for c, w in weights.items())
        # They met the same random numbers, so the error is that of the paired differences.
        gaps = (mean - mean.sel(procedure=found["best"].idxmax())).values
        close = 2 * gaps.std(axis=1, ddof=1) / self.iterations**0.5
        near = found["catch"] >= found["catch"][found["best"]].item() - close
        return list(found.index[near & found["met"] & ~found["best"]])

    def _leading(self, count: int) -> list[str]:
        """Those that meet the objectives, by their catch; and then those that miss by least."""
        table = self._tables["objectives"].query("operating_model == @self._case")
        miss = ((table["value"] - table["limit"]) / table["limit"].replace(0, 1)).abs() * ~table[
            "met"
        ]
        found = self._verdicts().assign(miss=miss.groupby(table["procedure"]).sum())
        return list(found.sort_values(["miss", "catch"], ascending=[True, False]).index[:count])

    def _with_only(self, procedures: list[str]) -> Self:
        names = [name for name in self.procedures if name in procedures]
        tables = {
            name: table[table["procedure"].isin(names)] if "procedure" in table else table
            for name, table in self._tables.items()
        }
        chosen = {name: self.specification["procedures"][name] for name in names}
        specification = {**self.specification, "procedures": chosen}
        data = self.data.sel(procedure=names)
        return replace(self, data=data, _tables=tables, specification=specification)

    def _conclusion(self) -> tuple[str, str]:
        """A headline and its grounds."""
        found, aims = self._verdicts(), self._tables["objectives"]["objective"].unique()
        met, what = int(found["met"].sum()), "the objective" + "s" * (len(aims) > 1)
        headline = f"{met} of {len(found)} procedures {'meets' if met == 1 else 'meet'} {what}"
        if len(found) == 1:
            headline = (
                f"The procedure {found.index[0]} {'meets' if met else 'does not meet'} {what}"
            )
        detail = f"{'That is' if len(aims) == 1 else 'They are'} {'; and '.join(aims)}"
        detail += ", in the reference set" * (len(self.operating_models) > 1) + "."
        if met and len(found) > 1:
            best = found["best"].idxmax()
            detail += (
                f" Of those that do, '{best}' gives the most catch, {short(found['catch'][best])}"
            )
            rivals = len(self._rivals(self._case))
            detail += f", though {rivals} more cannot be told from it" * bool(rivals) + "."
            detail += " Its own verdict is close to a limit." * bool(found["in_doubt"][best])
        if unsure := int(found["in_doubt"].sum()):
            detail += f" Monte Carlo error leaves the verdict in doubt for {unsure}."
        return headline, detail

    def performance(self, periods: Mapping[str, tuple[int, int]] | None = None) -> pd.DataFrame:
        """`procedure, period, statistic, value, mc_se`, over all iterations.

        P(B < Blim) and the Kobe shares are also given by year, with the year as their period.
        `periods` asks for other ones than the run's, and needs every iteration to have been kept.
        """
        if periods is None:
            return self._tidy(self._tables["performance"])
        if self.data.sizes["iteration"] < self.iterations:
            raise InputError("Only summaries were kept. Give `periods` to `evaluate` instead.")
        tally = Tally(self.years, settle_periods(periods, self.years), list(self.weights.values()))
        tally.add({str(name): values.values for name, values in self.data.items()})
        return self._tidy(tally.performance([self.operating_models, self.procedures, self.stocks]))

    def trajectories(self, interval: float = 0.9, *, history: bool = False) -> pd.DataFrame:
        """`procedure, quantity, year, estimate, lower, upper`, over the kept iterations.

        The estimate is the median. A perceived value stands in the year that it is an estimate
        of. With `history`, the fitted years come first.
        """
        table = self._bands(totals(self.data), interval)
        if history:
            names = pd.DataFrame({"procedure": self.procedures})
            past = self._bands(self._past, interval).merge(names, how="cross")
            table = pd.concat([past, table])[table.columns]
        keys = [*PLACES, "quantity"]
        order = np.lexsort([table["year"], *(pd.factorize(table[key])[0] for key in keys[::-1])])
        return self._tidy(table.iloc[order])

    def by_fleet(self, interval: float = 0.9) -> pd.DataFrame:
        """As `trajectories`, with a column `fleet`: the catch, landings and part of Fbar."""
        return self._tidy(self._bands(of_fleets(self.data), interval))

    def kobe(self) -> pd.DataFrame:
        """`procedure, year, green, yellow, orange, red`: the share in each quadrant.

        Yellow has B below Bmsy, orange has F above Fmsy, and red has both.
        """
        table = self._tables["performance"]
        table = table[table["period"].isin(self.years.astype(str))]
        kobe = table.loc[table["statistic"] == "p_green", [*PLACES, "period"]]
        for colour in ("green", "yellow", "orange", "red"):
            kobe[colour] = table.loc[table["statistic"] == f"p_{colour}", "value"].to_numpy()
        return self._tidy(kobe.astype({"period": int}).rename(columns={"period": "year"}))

    def counts(self) -> pd.DataFrame:
        """Over all iterations: `decisions`, those that `failed` and kept the last TAC, those whose
        estimate was `unconverged` but used; and the `years`, and those `capped` by the cap on F.
        """
        return self._tidy(self._tables["counts"])

    def reference_points(self) -> pd.DataFrame:
        """The median stock's points, and the `kind` of point that the statistics use."""
        return self._tidy(self._tables["reference_points"])

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write a NetCDF file that `bf.load` opens. A user's function is saved by name only."""
        groups = {"data": self.data, "past": self._past}
        groups |= {f"input_{name}": group for name, group in self._inputs.items()}
        for name, table in self._tables.items():
            columns = {column: np.array(table[column].tolist()) for column in table}
            groups[name] = xr.Dataset({column: ("row", v) for column, v in columns.items()})
        return write_groups(path, "mse", groups, {n: getattr(self, n) for n in _PLAIN_FIELDS})

    @classmethod
    def _from_groups(cls, groups: Mapping[str, xr.Dataset], meta: Mapping[str, Any]) -> Self:
        plain = {name: meta[name] for name in _PLAIN_FIELDS}
        plain |= {name: tuple(meta[name]) for name in ("notes", "warnings")}
        plain["periods"] = {name: tuple(span) for name, span in meta["periods"].items()}
        tables = {
            name: pd.DataFrame({c: v.values.tolist() for c, v in groups[name].items()})
            for name in _TABLES
            if name in groups
        }
        if "objectives" not in tables:
            used = (p for own in meta["specification"]["procedures"].values() for p in own.values())
            lag, years = (
                min(p.get("management_lag", 1) for p in used),
                groups["data"]["year"].values,
            )
            tables["objectives"] = default_from_years(tables["performance"], years, lag)
        # Not every saved result lists the years at the cap among its warnings.
        if not any(_CAPPED in text for text in plain["warnings"]):
            plain["warnings"] += tuple(troubles(tables["counts"].assign(failed=0)))
        return cls(
            data=groups["data"],
            _past=groups["past"],
            _tables=tables,
            _inputs={n[6:]: group for n, group in groups.items() if n.startswith("input_")},
            **plain,
        )

    def _headline(self) -> tuple[str, pd.DataFrame]:
        cases = len(self.operating_models)
        head = f"MSEResult: {self.iterations:,} iterations, {self.years[0]}-{self.years[-1]}"
        head += f", the reference set of {cases} operating models" * (cases > 1)
        table = self._tables["performance"]
        shown = REFERENCE_SET if cases > 1 else self.operating_models[0]
        table = self._tidy(table[(table["operating_model"] == shown) & (table["period"] == "all")])
        rows = [name for name in PLACES[1:] if name in table]
        wide = table.pivot_table("value", rows, "statistic", sort=False)[_HEADLINE].reset_index()
        if len(self.procedures) > _MOST_ROWS:
            wide = wide[wide["procedure"].isin(self._leading(_MOST_ROWS))]
            head += f"; the {_MOST_ROWS} procedures that did best"
        return head, wide.rename_axis(columns=None)

    def _against_objectives(self) -> pd.DataFrame:
        table = self._tables["objectives"]
        shown = table["procedure"].isin(self._leading(_MOST_ROWS))
        table = table[shown & (table["operating_model"] == self._case)]
        rows = ["procedure", *["stock"] * (len(self.stocks) > 1)]
        words = table["value"].map("{:.4g}".format) + np.where(table["met"], " met", " NOT met")
        cells = table.assign(words=words + np.where(table["in_doubt"], "?", ""))
        wide = cells.pivot_table("words", rows, "objective", "first", sort=False)
        return wide.reset_index().rename_axis(columns=None)

    def _repr_html_(self) -> str:
        head, wide = self._headline()
        head += ". " + ". ".join(self._conclusion())
        return as_html(
            head,
            {"Over all the years": wide, "Objectives": self._against_objectives()},
            self.notes,
            self.warnings,
        )

    def __repr__(self) -> str:
        head, wide = self._headline()
        text = wide.to_string(index=False, float_format=lambda v: f"{v:,.{3 * (v < 100)}f}")
        notes = (f"Note: {note}" for note in self.notes if NOT_USED in note)
        return "\n".join(
            [
                head,
                text,
                self._against_objectives().to_string(index=False),
                ". ".join(self._conclusion()),
                *notes,
                *(f"Warning: {text}" for text in self.warnings),
            ]
        )

    def _bands(self, data: xr.Dataset, interval: float) -> pd.DataFrame:
        table = bands(data, interval)
        if len(self.weights) == 1:
            return table
        weights = {name: weight for name, weight in self.weights.items() if weight}
        cases = [data.sel(operating_model=name, drop=True) for name in weights]
        each = np.repeat(list(weights.values()), data.sizes["iteration"])
        pooled = bands(xr.concat(cases, "iteration"), interval, each)
        return pd.concat([table, pooled.assign(operating_model=REFERENCE_SET)])

    def _tidy(self, table: pd.DataFrame) -> pd.DataFrame:
        """Without the columns that have only one value, and with the others in front."""
        optional = ("operating_model", "stock")
        first = [name for name in optional if self.data.sizes[name] > 1]
        return table[[*first, *(c for c in table if c not in optional)]].reset_index(drop=True)


def troubles(counts: pd.DataFrame, reasons: Mapping[str, str] | None = None) -> Iterator[str]:
    """One warning for all the decisions that failed, and one for all the TACs that were not met."""
    if counts["failed"].any():
        cause = ""
        if reasons is not None:
            sizes = [counts[name].nunique() for name in PLACES]
            worst = np.unravel_index((counts["failed"] / counts["decisions"]).argmax(), sizes)
            reason = reasons.get(" ".join(map(str, worst)), "the advice was not a number")
            cause = f" One cause: {reason:.200}".rstrip(". ") + "."
        who, where = _affected(counts, "failed", "decisions", "failed")
        yield f"{who}, and kept the last TAC.{where}{cause}"
    if counts["capped"].any():
        who, where = _affected(counts, "capped", "years", _CAPPED)
        yield (
            f"{who}.{where} The stock could not give the TAC then, and the results depend on that "
            "cap (`max_f`)."
        )


def _affected(counts: pd.DataFrame, event: str, chances: str, verb: str) -> tuple[str, str]:
    """Who met the event and how often; and, if several did, a sentence on the worst of them."""
    rows = counts[counts[event] > 0]
    worst = rows.iloc[(rows[event] / rows[chances]).argmax()]
    place = f"'{worst['procedure']}'" + f" on '{worst['stock']}'" * (counts["stock"].nunique() > 1)
    place += f" in '{worst['operating_model']}'" * (counts["operating_model"].nunique() > 1)
    often = f"{verb} in {rows[event].sum():,} of {rows[chances].sum():,} {chances}"
    if len(rows) == 1:
        return f"Procedure {place} {often}", ""
    names = [f"'{name}'" for name in rows["procedure"].unique()]
    listed = ", ".join(names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        listed += f" and {len(names) - _MOST_NAMED} more"
    return (
        f"{'Procedures' if len(names) > 1 else 'Procedure'} {listed} {often}",
        f" The worst is {place}, with {worst[event]:,} of {worst[chances]:,}; `counts()` has each.",
    )
