"""The command `export`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesfish._load import load
from bayesfish.cli.actions import request_for
from bayesfish.cli.terminal import DONE, remark, say
from bayesfish.data.quantities import words
from bayesfish.data.write import write_flr, write_lowestoft
from bayesfish.errors import InputError
from bayesfish.study.folder import locked


def export(
    paths: Sequence[Path], changes: Mapping[str, Any], out: Path, most: int | None, force: bool
) -> int:
    paths = [path / "fit.nc" if (path / "fit.nc").is_file() else path for path in paths]
    if len(paths) == 1 and paths[0].suffix.lower() == ".nc":
        result = load(paths[0])
        stock, draws = getattr(result, "stock", None), _draws(result, most or 1000)
        if changes:
            flags = ", ".join(f"--{key.replace('_', '-')}" for key in changes["data"])
            remark("Note", f"{flags}: not used, as a saved result has its own data.")
    else:
        stock, draws = request_for(paths, changes).read(), {}
        if most:
            remark("Note", "--draws is not used, as data have no draws. Give a saved result.")
    with locked(out):
        _write(stock, draws, out, force)
    return DONE


def _write(stock: Any, draws: Mapping[str, xr.Dataset], out: Path, force: bool) -> None:
    targets = [out / "flr"] * bool(draws)
    if stock is not None and (stock.has_ages or not draws):
        targets.append(out / "lowestoft")
    if (taken := [target for target in targets if target.exists()]) and not force:
        raise InputError(f"{taken[0]} is there already. Choose another --out, or add --force.")
    if stock is not None and out / "lowestoft" in targets:
        say(f"Wrote the stock, for FLR's readFLStock: {write_lowestoft(stock, out / 'lowestoft')}")
    for inner, dataset in draws.items():
        names = ", ".join(path.name for path in write_flr(dataset, out / "flr" / inner))
        say(f"Wrote draws, for FLR's as.FLQuant, in {out / 'flr' / inner}: {names}")


def _draws(result: Any, most: int) -> dict[str, xr.Dataset]:
    """Of a fit, an operating model or an MSE, by the folder that they go in."""
    if hasattr(result, "posterior"):
        return {"": result._draws(most)}
    first = {"iteration": slice(most)}
    if hasattr(result, "history"):
        named = {(name,): result.history(name).isel(first) for name in result.names}
    else:
        data, dims = result.data.isel(first), ("operating_model", "procedure", "stock")
        cells = (
            dict(zip(dims, at, strict=True)) for at in np.ndindex(*(data.sizes[d] for d in dims))
        )
        named = {
            tuple(str(data[d].values[at[d]]) for d in dims if data.sizes[d] > 1): data.isel(at)
            for at in cells
        }
    if len(named) == 1:
        return {"": next(iter(named.values()))}
    return {
        "-".join([str(number), *words(" ".join(names))])[:100]: dataset
        for number, (names, dataset) in enumerate(named.items(), 1)
    }
