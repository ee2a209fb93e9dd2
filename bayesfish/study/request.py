"""What the user asks for: a study, and the folder that its paths start from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayesfish import datasets
from bayesfish._checks import within
from bayesfish.data.read import read_stock
from bayesfish.data.stock import Stock
from bayesfish.errors import InputError
from bayesfish.study.settings import DataTable, Study, Table, read_tables

_FILE_KEYS = ("stock", "indices", "catch", "errors", "quantities")


@dataclass(frozen=True)
class Request:
    """`label` is the name of the study file, and is empty for bare data.

    `notes` name what the user gave and the command leaves out.
    """

    study: Study
    folder: Path = Path()
    label: str = ""
    notes: tuple[str, ...] = ()

    def at(self, key: str) -> Any:
        """A block whose problems are told as those of this key of the study file."""
        return within(f"{self.label}: {key}" if self.label else key)

    def path(self, written: str) -> Path:
        # A study file that was written on Windows should work anywhere.
        return (
            self.folder / Path(written.replace("\\", "/") if self.label else written).expanduser()
        )

    def read(self, data: DataTable | None = None) -> Stock:
        """The stock of a [data] table; by default, the study's own."""
        if (data := data or self.study.data) is None:
            raise InputError(f"{self.label}: there is no table [data]. Add one that names `stock`.")
        options = {key: getattr(data, key) for key in data.model_fields_set - {"dataset"}}
        options |= {key: self._located(options[key]) for key in _FILE_KEYS if key in options}
        if data.dataset:
            options.pop("stock", None)
            return datasets.load(data.dataset, **options)
        return read_stock(**options)

    def _located(self, value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: self._located(item) for key, item in value.items()}
        if isinstance(value, tuple):
            return [self._located(item) for item in value]
        return self.path(value) if isinstance(value, str) else value


def open_request(paths: Sequence[Path], overrides: Mapping[str, Any]) -> Request:
    """From one study file or from data files, with `overrides` merged into its tables."""
    studies = [path for path in paths if path.suffix.lower() == ".toml"]
    if not studies:
        data = {"stock": [str(path) for path in paths]} if paths else {}
        return Request(Study(**merged({"data": data} if data else {}, overrides)))
    if len(paths) > 1:
        raise InputError(f"Give {studies[0].name} alone: a study file names its own data.")
    folder, label = studies[0].parent, studies[0].name
    # Paths on the command line start from the working folder, not from the study's.
    given = {
        key: [str(Path(p).absolute()) for p in value]
        if isinstance(value, list)
        else str(Path(value).absolute())
        for key, value in overrides.get("data", {}).items()
        if key in _FILE_KEYS
    }
    tables = merged(merged(read_tables(studies[0]), overrides), {"data": given} if given else {})
    try:
        with within(label):
            return Request(Study(**tables), folder, label)
    except InputError as error:
        raise InputError(*error.problems, *_data_problems(tables, folder, label)) from None


def _data_problems(tables: Table, folder: Path, label: str) -> list[str]:
    """Those of the data files too, so that one look shows all that needs mending."""
    try:
        study = Study(data=tables.get("data"))
    except InputError:
        return []
    try:
        if study.data and not study.data.dataset:
            Request(study, folder, label).read()
    except InputError as error:
        return error.problems
    return []


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> Table:
    """`base` with `changes`. A table is changed key by key, unless it names its own kind."""
    result = dict(base)
    for key, value in changes.items():
        both = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if both and "dist" not in value else value
    return result
