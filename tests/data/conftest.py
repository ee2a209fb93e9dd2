import numpy as np
import pytest


@pytest.fixture
def write(tmp_path):
    """Saves text or bytes under a name, and gives the path."""

    def save(name, content, encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save


@pytest.fixture
def long_text():
    """Four years of ages 1-3. The catch is 100 x age + the year's number."""
    rows = [
        f"{2000 + y},{a},{100 * a + y},{0.5 * a},{0.25 * a},0.2,{(a - 1) / 2}"
        for y in range(4)
        for a in (1, 2, 3)
    ]
    return "\n".join(["year,age,catch_n,catch_wt,stock_wt,m,mat", *rows]) + "\n"


@pytest.fixture
def numbers():
    """The catch at age of `long_text`, by year and age."""
    return 100.0 * np.arange(1, 4) + np.arange(4)[:, None]
