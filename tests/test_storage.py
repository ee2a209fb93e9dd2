import h5py
import pytest
import xarray as xr

import bayesfish as bf
from bayesfish._storage import atomic_path, read_groups, write_groups


@pytest.fixture
def saved(tmp_path):
    return write_groups(tmp_path / "a.nc", "fit", {"g": xr.Dataset({"x": ("i", [1.5])})}, {"n": 2})


def test_what_is_written_is_read(saved):
    groups, meta = read_groups(saved)
    assert (groups["g"]["x"].item(), meta) == (1.5, {"n": 2, "kind": "fit"})


@pytest.mark.parametrize(
    ("fault", "raised"),
    [
        (OSError(28, "No space left on device"), bf.InputError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(saved, fault, raised):
    before = saved.read_bytes()
    with pytest.raises(raised), atomic_path(saved) as scratch:
        scratch.write_bytes(b"half")
        raise fault
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_later_format_is_refused(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(bf.InputError, match="Upgrade bayesfish"):
        bf.load(saved)


def test_a_file_that_is_cut_incomplete_or_absent_gives_our_error(saved):
    with pytest.raises(bf.InputError, match="is absent"):
        bf.load(saved)
    saved.write_bytes(saved.read_bytes()[:900])
    with pytest.raises(bf.InputError, match="damaged"):
        bf.load(saved)
    with pytest.raises(bf.InputError, match="no such file"):
        bf.load(saved.with_name("b.nc"))
