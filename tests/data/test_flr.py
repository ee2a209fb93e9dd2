"""R files are written here byte by byte, as "R Internals" lays out their serialisation."""

import bz2
import gzip
import lzma
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesfish as bf

NIL, ATTRIBUTES, OBJECT, TAG = 254, 1 << 9, 1 << 8, 1 << 10
HEADER = b"X\n" + struct.pack(">3i", 2, 0x40200, 0x20300)


def ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def chars(text):
    return ints(9 | 8 << 12, len(text.encode())) + text.encode()


def pairs(items):
    return b"".join(ints(2 | TAG, 1) + chars(k) + v for k, v in items.items()) + ints(NIL)


def vector(kind, parts, attributes):
    flags = kind | ATTRIBUTES * bool(attributes) | OBJECT * ("class" in attributes)
    return ints(flags, len(parts)) + b"".join(parts) + (pairs(attributes) if attributes else b"")


def texts(*values):
    return vector(16, [chars(str(value)) for value in values], {})


def reals(values, attributes):
    return vector(14, [struct.pack(">d", value) for value in values], attributes)


def named_list(items):
    return vector(19, list(items.values()), {"names": texts(*items)})


def quant(value, ages=(1, 2, 3), iterations=1, units="NA"):
    labels = {"age": ages, "year": range(2000, 2004), "unit": ["unique"], "season": ["all"]}
    labels |= {"area": ["unique"], "iter": range(1, iterations + 1)}
    shape = vector(13, [ints(len(names)) for names in labels.values()], {})
    names = named_list({dim: texts(*names) for dim, names in labels.items()})
    values = np.tile(np.broadcast_to(value, (4, len(ages))).ravel(), iterations)
    details = {"units": texts(units), "class": texts("FLQuant")}
    return reals(values, {"dim": shape, "dimnames": names, **details})


def s4(kind, limits, slots):
    limits = reals(limits.values(), {"names": texts(*limits)})
    return ints(25 | ATTRIBUTES | OBJECT) + pairs({**slots, "range": limits, "class": texts(kind)})


def stock(plus_group=3, iterations=1, maturity=1):
    numbers = 100.0 * np.arange(1, 4) + np.arange(4)[:, None]
    slots = {"catch.n": quant(numbers, iterations=iterations, units="1000"), "name": texts("Dab")}
    slots |= {"catch.wt": quant(1), "stock.wt": quant(2), "m": quant(0.2), "mat": quant(maturity)}
    slots |= {"catch": quant(np.nan, ["all"]), "discards.n": quant(np.nan)}
    return s4("FLStock", {"plusgroup": plus_group, "minfbar": 2, "maxfbar": 3}, slots)


def index(name, ages, variance=np.nan):
    limits = {"min": 1, "max": 2, "plusgroup": 1, "startf": 0.25, "endf": 0.5}
    slots = {"index": quant(7, ages), "index.var": quant(variance, ages), "name": texts(name)}
    return s4("FLIndex", limits, slots)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_a_workspace_with_a_stock_and_its_indices(write, numbers, pack):
    indices = named_list({"BTS": index("BTS", (1, 2)), "CPUE": index("CPUE", ["all"], 0.04)})
    found = bf.read_stock(
        write("a", pack(b"RDX2\n" + HEADER + pairs({"s": stock(), "i": indices})))
    )
    np.testing.assert_array_equal(found["catch_numbers"], numbers)
    assert (found.name, found.fbar, found.plus_group) == ("Dab", (2, 3), True)
    assert found.units == {"catch_numbers": "thousands"}
    survey, cpue = found.indices
    assert (survey.timing, survey.plus_group, survey.se) == ((0.25, 0.5), False, None)
    assert (cpue.kind, cpue.ages) == ("biomass", (1, 2)) and (cpue.se == 0.2).all()


def test_single_objects(write):
    found = bf.read_stock(
        write("a.rds", HEADER + stock(plus_group=np.nan)),
        write("b.rds", HEADER + index("", (1, 2))),
    )
    assert not found.plus_group and found.indices[0].name == "b"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (stock(iterations=2), "2 levels of 'iter'"),
        (stock(maturity=[0, 1, 100]), r"slot mat \(age 3 in 2000-2003\): maturity 100 is above 1"),
        (named_list({"a": stock(), "b": stock()}), "several stocks"),
        (texts("hello"), "holds no FLStock"),
        (stock()[:300], "may be cut short"),
    ],
    ids=range(5),
)
def test_refusals(write, content, message):
    with pytest.raises(bf.InputError, match=message):
        bf.read_stock(write("a.rds", HEADER + content))


@pytest.mark.filterwarnings("ignore::bayesfish.BayesfishWarning")
@given(st.lists(st.tuples(st.integers(14, 10**4), st.integers(0, 255)), min_size=1, max_size=3))
def test_a_mangled_file_gives_a_stock_or_our_error(tmp_path_factory, changes):
    content = bytearray(HEADER + named_list({"s": stock(), "i": index("A", (1, 2))}))
    for place, byte in changes:
        content[place % len(content)] = byte
    path = tmp_path_factory.getbasetemp() / "mangled.rds"
    path.write_bytes(content)
    try:
        assert len(bf.read_stock(path).years) >= 1
    except bf.InputError as error:
        assert error.problems
