"""Which procedures meet the objectives, in words and tables."""

import pandas as pd

from bayesfish.data.labels import spans
from bayesfish.mse.result import MSEResult
from bayesfish.report.page import Banner, Mark, Table
from bayesfish.report.sections.sheet import amount
from bayesfish.report.wording import counted, is_share, number, percent, sentence


def conclusion(result: MSEResult, topic: str) -> Banner:
    verdicts, counts = result._verdicts(), result.counts()
    headline, detail = result._conclusion()
    for case in (case for case, weight in result.weights.items() if not weight):
        still = result._verdicts(case)["met"] & verdicts["met"]
        if verdicts["met"].any():
            detail += f" In the robustness case '{case}', {still.sum()} of those still do."
    if failed := int(counts["failed"].sum()):
        detail += f" {counted(failed, 'assessment')} in the loop failed."
    if capped := int(counts["capped"].sum()):
        years = counts["years"].sum()
        detail += f" The cap on F held the catch back in {capped:,} of {years:,} years."
    sound = verdicts["met"].all() and not failed and not capped
    tone = "fail" if not verdicts["met"].any() else "pass" if sound else "warn"
    return Banner(topic, headline, detail, tone)


def _mark(words: str, met: bool, in_doubt: bool) -> Mark:
    return Mark(words + " ?" * bool(in_doubt), bool(met))


def verdict_table(result: MSEResult, procedures: list[str]) -> Table:
    table = result._tables["objectives"]
    table = table[table["operating_model"] == result._case]
    if len(result.stocks) > 1:
        table = table.assign(objective=table["stock"] + ": " + table["objective"])
    trials = {c: result._verdicts(c) for c, weight in result.weights.items() if not weight}
    by_procedure, verdicts, rows = table.groupby("procedure"), result._verdicts(), []
    for name in procedures:
        cells = [
            _mark(_value(row), row["met"], row["in_doubt"])
            for _, row in by_procedure.get_group(name).iterrows()
        ]
        cells += [
            _mark(
                "all met" if own["met"][name] else "not met",
                own["met"][name],
                own["in_doubt"][name],
            )
            for own in trials.values()
        ]
        rows.append([name, amount(verdicts["catch"][name]), *cells])
    years = spans(range(table["start"].iloc[0], table["end"].iloc[0] + 1))
    header = ["Procedure", f"Mean catch, {years}", *map(sentence, table["objective"].unique())]
    caption = "Each procedure against the objectives"
    caption += " in the reference set" * (len(result.operating_models) > 1)
    caption += ", and then in each robustness case" * bool(trials)
    caption += ". A question mark is a verdict that more simulations could change."
    return Table(caption, [*header, *trials], rows, "lr" + "l" * (len(rows[0]) - 2))


def _value(row: pd.Series) -> str:
    if is_share(row["statistic"]):
        return percent(round(row["value"], 9), 1)
    return number(row["value"], digits=3)
