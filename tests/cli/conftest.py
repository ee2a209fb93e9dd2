from types import SimpleNamespace

import pandas as pd
import pytest

import bayesfish as bf
from bayesfish.cli.main import main
from bayesfish.data.write import write_lowestoft


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    """A production stock as a table, and an age-structured one as Lowestoft files."""
    folder = tmp_path_factory.mktemp("stocks")
    stock = bf.simulate_production(seed=1, index_sd=0.1, first_year=1962).stock
    table = {"year": stock.years, "catch": stock["catch"], "cpue": stock.indices[0].values}
    pd.DataFrame(table).to_csv(folder / "tuna.csv", index=False)
    aged = bf.simulate_stock(seed=1, years=20, ages=5, indices=1, first_year=1991, name="dab")
    write_lowestoft(aged.stock, folder / "dab")
    return SimpleNamespace(tuna=folder / "tuna.csv", dab=folder / "dab")


@pytest.fixture
def bayesfish(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert "Traceback" not in err
        return SimpleNamespace(status=stop.value.code, out=out, err=err)

    return run


@pytest.fixture
def undrawn(monkeypatch):
    """Reports still sort what they are given, but skip the seconds that drawing takes."""
    from bayesfish.report.document import Report

    monkeypatch.setattr(Report, "html", "<p>Not drawn</p>")


@pytest.fixture
def study(tmp_path, files):
    """Saves a study of the production stock, fitted by ML, with more text below it."""

    def save(text="", name="study.toml"):
        head = f'[data]\nstock = "{files.tuna.as_posix()}"\n[model]\nuse = "biodyn"\n'
        (tmp_path / name).write_text(f'{head}[fit]\nmethod = "ml"\ndraws = 50\n{text}')
        return tmp_path / name

    return save
