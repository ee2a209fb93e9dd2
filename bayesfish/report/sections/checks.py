"""The examination: the sampler, the priors, and what refitting does to the answer."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesfish import diagnose
from bayesfish.assess.fit import Fit
from bayesfish.diagnose.refitting import in_words, methods_of
from bayesfish.report.contents import Contents
from bayesfish.report.page import Block, Heading, Items, Picture, Table, Text
from bayesfish.report.plots import refits, sampler
from bayesfish.report.sections.tables import frame_table, with_interval
from bayesfish.report.wording import name_of, number, percent

_WORST_ROWS, _MOST_PRIORS = 8, 24


def sampling(contents: Contents) -> Iterator[Block]:
    fit = contents.fit
    assert fit is not None
    if fit.sample_stats is not None:
        yield from _chains(contents, fit)
    if (draws := contents.table("prior_draws")) is not None:
        yield Heading("What the priors do")
        by_kind = draws.drop_duplicates("quantity").sort_values(
            "kind", ascending=False, kind="stable"
        )
        names = list(by_kind["quantity"][:_MOST_PRIORS])
        yield Picture(
            sampler.prior_posterior(draws, names),
            "Priors and posteriors",
            "Status comes first, as the priors alone imply it. Where the two shapes are alike, the "
            "data have added little, and the prior decides. Each is scaled to its own "
            "peak, and a very wide prior is shown in part."
            + (f" The first {_MOST_PRIORS} are drawn." if len(by_kind) > _MOST_PRIORS else ""),
        )
    if (table := contents.table("prior_posterior")) is not None:
        yield _learning(table)
    if (table := contents.table("prior_sensitivity")) is not None:
        yield Picture(
            sampler.prior_sensitivity(table),
            "Sensitivity to the priors",
            "Each prior is made a little stronger and a little weaker. A mark past the line means "
            "that the quantity moves with it, so that prior needs grounds that can be checked.",
        )


def stability(contents: Contents) -> Iterator[Block]:
    stock, names = contents.stock, ("retrospective", "hindcast", "leave_out_indices", "self_test")
    tables = [table for table in map(contents.table, names) if table is not None]
    if how := in_words(methods_of(tables)):
        yield Text(how)
    if (table := contents.table("retrospective")) is not None:
        yield Picture(
            refits.retrospective(table, stock=stock),
            "Retrospective",
            "The model is fitted again with one year less, then two, and so on. Ends that all lie "
            "on one side of the full fit show a bias, which today's estimate probably shares.",
        )
        yield from _failures(table, "last_year", "the peel to")
    if (table := contents.table("hindcast")) is not None:
        yield Picture(
            refits.hindcast(table),
            "Hindcasts",
            "Each diamond predicts a value of the index that its refit had not seen. With a MASE "
            "below 1, the model predicts better than the last value does. An index by age is "
            "drawn as the geometric mean of its ages.",
        )
    if (table := contents.table("leave_out_indices")) is not None:
        yield Picture(
            refits.leave_out_indices(table, stock=stock),
            "Leaving out each index",
            "A line that leaves the band marks an index on which the answer hangs.",
        )
        yield from _failures(table, "left_out", "the fit without")
    if (table := contents.table("jitter")) is not None:
        yield Picture(
            refits.jitter(table),
            "Jittered starts",
            "The search is started again from scattered values. A point below the line is a better "
            "optimum than the one reported, and one above it a local optimum.",
        )
    if (table := contents.table("self_test")) is not None:
        yield Picture(
            refits.self_test(table),
            "Self-test",
            f"The model is fitted to {table['replicate'].nunique()} sets of data that it made "
            "itself. Errors should centre on zero, and the 90% intervals should hold the truth "
            "about nine times in ten. Passing shows that the model can be estimated, not that it "
            "is right.",
        )
        yield from _failures(table, "replicate", "replicate")
    for heading, table in contents.headed("Profile"):
        yield from heading
        yield Picture(
            refits.profile(table),
            f"Likelihood profile of {' and '.join(refits.profiled(table))}",
            "The other parameters are estimated again at each value. A flat total means that the "
            "data do not settle the value. Components whose lowest points lie apart disagree.",
        )
    for heading, jackknife in contents.headed("Jackknife"):
        yield from heading
        yield Picture(
            refits.influence(jackknife),
            "Influence of each year",
            "How far each estimate moves when that year's observations are left out.",
        )
        summary = jackknife.summary.assign(quantity=jackknife.summary["quantity"].map(name_of))
        yield frame_table("The jackknife's bias and standard errors.", summary)


def _chains(contents: Contents, fit: Fit) -> Iterator[Block]:
    table = contents.table("convergence")
    names = None
    if table is not None:
        worst = table.sort_values(["passed", "ess_bulk"], na_position="first").head(_WORST_ROWS)
        names = [*sampler.main_parameters(fit)[:3], worst["parameter"].iloc[0]]
        columns = ["parameter", "mean", "sd", "mcse_mean", "ess_bulk", "ess_tail", "rhat", "passed"]
        yield frame_table(
            f"The {len(worst)} of {len(table):,} quantities that mixed worst. Each needs an R-hat "
            "below 1.01, and a bulk and a tail ESS above 400.",
            worst[columns],
        )
    yield Picture(
        sampler.trace(fit, names),
        "Traces",
        "The chains should overlap in one level band, with no drift and no flat stretch."
        + (" The last panel is the quantity that mixed worst." if table is not None else ""),
    )
    if fit.converged and not contents.is_full:
        return
    yield Picture(
        sampler.rank(fit, names),
        "Ranks",
        "Each chain should hold an even share of the low, middle and high draws.",
    )
    yield Picture(
        sampler.autocorrelation(fit, names),
        "Autocorrelation",
        "The sooner it falls to zero, the more each draw is worth. Negative values are harmless.",
    )
    yield Picture(
        sampler.pairs(fit, names),
        "Pairs",
        "A narrow ridge joins quantities that the data cannot tell apart. Divergences that gather "
        "in one place show where the sampler failed.",
    )
    yield Picture(
        sampler.energy(fit),
        "Energy",
        "Changes that are much narrower than the energy itself mean that the tails are explored "
        f"slowly. The lowest BFMI of a chain is {number(diagnose.chains(fit)['bfmi'].min(), 0.1)}, "
        "and should be above 0.3.",
    )


def _learning(table: pd.DataFrame) -> Table:
    rows = [
        [
            name_of(row["quantity"]),
            with_interval(row["prior_median"], row["prior_lower"], row["prior_upper"]),
            with_interval(row["median"], row["lower"], row["upper"]),
            percent(np.clip(row["contraction"], 0, 1)),
        ]
        for row in table.to_dict("records")
    ]
    return Table(
        "Medians and 90% intervals before and after the data. Contraction is the share of the "
        "prior's variance that the data removed, on the log scale for what is positive.",
        ("Quantity", "Prior", "Posterior", "Contraction"),
        rows,
    )


def _failures(table: pd.DataFrame, key: str, words: str) -> Iterator[Block]:
    failed = table[~table["converged"].astype(bool) & (table[key] != "")].drop_duplicates(key)
    if len(failed):
        lines = [
            f"Not converged: {words} {', '.join(map(str, names))}. {note}"
            for note, names in failed.groupby("note", sort=False)[key]
        ]
        yield Items(lines, "warn")
