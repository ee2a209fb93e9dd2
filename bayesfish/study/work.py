"""What the steps of a run share: where they write, and what they have found so far."""

import re
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from bayesfish._load import load
from bayesfish._progress import Progress
from bayesfish.assess.fit import Fit
from bayesfish.errors import BayesfishWarning, ConvergenceWarning, warn
from bayesfish.study.assessment import Assessment
from bayesfish.study.folder import Folder


@dataclass
class Work:
    """`shown` is what the report gets, `found` the results by name, and `summary` plain facts."""

    folder: Folder
    seed: int
    progress: Progress
    shown: list[Any] = field(default_factory=list)
    found: dict[str, Any] = field(default_factory=dict)
    summary: dict[str, Any] = field(default_factory=dict)
    unconverged: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    alternatives: dict[str, Fit] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def fit(self, assessment: Assessment, name: str = "", method: str | None = None) -> Fit:
        """Fit and save at once; or take up the fit that this run saved before it was stopped."""
        method, file = method or assessment.method, self._file_for(name)
        if self.folder.has_saved(file):
            fit = assessment._fits[method] = load(self.folder.path / file)
            self.folder.keep(file)
        else:
            fit = assessment.fit(self.seed, self._named(name), method)
            self.folder.save(file, fit)
        self.review(fit, name)
        return fit

    def review(self, fit: Fit, name: str = "") -> None:
        if not fit.converged:
            self.unconverged.append(name or fit.stock.name)
        for text in fit.warnings:
            kind = BayesfishWarning if fit.converged else ConvergenceWarning
            warn(f"{name}: {text}" if name else text, kind)
        for text in fit.doubts:
            if text not in self.doubts:
                self.doubts.append(f"{name}: {text}" if name else text)
                if text not in fit.warnings:
                    warn(self.doubts[-1])

    def note(self, text: str) -> None:
        """Say that something of the study is not used, and keep that in the summary."""
        self.notes.append(text)
        warn(text)

    def table(self, name: str, table: pd.DataFrame) -> None:
        """Save a table as NAME.csv."""
        self.found[name] = table
        self.folder.save(f"{name}.csv", table)

    def _file_for(self, name: str) -> str:
        if not name:
            return "fit.nc"
        stem = "fits/" + re.sub(r"[^a-z0-9]+", "-", name.lower())[:60].strip("-")
        taken = sum(file.startswith(stem) for file in self.folder.written)
        return f"{stem}{f'_{taken + 1}' if taken else ''}.nc"

    def _named(self, name: str) -> Progress:
        if not name:
            return self.progress
        return lambda label, done, total: self.progress(f"{name}: {label}", done, total)


def stacked(tables: dict[str, pd.DataFrame], column: str) -> pd.DataFrame:
    """One table from several, with their names in a first column."""
    joined = pd.concat(tables, names=[column]).reset_index(column)
    return joined.reset_index(drop=True)
