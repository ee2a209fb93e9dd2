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
from bayesfish.data.formats import r_file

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


def quant(value, ages=(1, 2, 3), iterations=1, units="NA", sexes=("unique",)):
    """Each further iteration is larger by the first."""
    labels = {"age": ages, "year": range(2000, 2004), "unit": sexes, "season": ["all"]}
    labels |= {"area": ["unique"], "iter": range(1, iterations + 1)}
    shape = vector(13, [ints(len(names)) for names in labels.values()], {})
    names = named_list({dim: texts(*names) for dim, names in labels.items()})
    values = np.tile(np.broadcast_to(value, (4, len(ages))).ravel(), len(sexes))
    values = np.outer(1 + np.arange(iterations), values).ravel()
    details = {"units": texts(units), "class": texts("FLQuant")}
    return reals(values, {"dim": shape, "dimnames": names, **details})


def s4(kind, limits, slots):
    limits = reals(limits.values(), {"names": texts(*limits)})
    return ints(25 | ATTRIBUTES | OBJECT) + pairs({**slots, "range": limits, "class": texts(kind)})


def stock(plus_group=3, iterations=1, maturity=1, **changes):
    numbers = 100.0 * np.arange(1, 4) + np.arange(4)[:, None]
    slots = {"catch.n": quant(numbers, iterations=iterations, units="1000"), "name": texts("Dab")}
    slots |= {"catch.wt": quant(1), "stock.wt": quant(2), "m": quant(0.2), "mat": quant(maturity)}
    slots |= {"catch": quant(np.nan, ["all"]), "discards.n": quant(np.nan)}
    return s4("FLStock", {"plusgroup": plus_group, "minfbar": 2, "maxfbar": 3}, slots | changes)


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


@pytest.mark.slow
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


def symbol(name):
    return ints(1) + chars(name)


def compact(form, state):
    """One of R's ALTREP vectors."""
    info = b"".join(ints(2) + item for item in (symbol(form), symbol("base"), ints(13, 1, 13)))
    return ints(238) + info + ints(NIL) + state + ints(NIL)


CALL = ints(244, 0, 6, NIL, 0) + symbol("f") + ints(239, NIL, NIL, 243, 0, 0, NIL)
BODY = ints(13, 1, 12) + ints(2) + CALL + ints(21, 13, 1, 12, 1, 14) + reals([1], {})
BESIDE = {
    "function": ints(3 | TAG, 253, NIL, 21, 1) + BODY,
    "raw": ints(24, 3) + b"abc",
    "sequence": compact("compact_intseq", reals([10, 10, -1], {})),
    "package": ints(248, 0, 1) + chars("package:FLCore"),
    "model": s4("FLSR", {"min": 1}, {"logl": ints(3 | TAG, 250, NIL, 21, 1) + BODY}),
}


@pytest.mark.parametrize("other", BESIDE)
def test_what_lies_beside_a_stock_or_is_attached_to_it_is_passed_over(write, numbers, other):
    objects = {other: BESIDE[other], "s": stock(mine=BESIDE[other])}
    found = bf.read_stock(write("a.RData", b"RDX2\n" + HEADER + pairs(objects)))
    np.testing.assert_array_equal(found["catch_numbers"], numbers)
    assert f"not used: {other}." in found.notes[0]


def test_a_workspace_of_many_objects(write):
    objects = {f"x{number}": texts("a") for number in range(1500)} | {"s": stock()}
    assert bf.read_stock(write("a.RData", b"RDX2\n" + HEADER + pairs(objects))).name == "Dab"


def test_indices_go_by_the_names_that_r_shows(write):
    members = [index("Own", (1, 2)), index("", (1, 2)), index("", (1, 2)), index("Third", (1, 2))]
    path = write("b.rds", HEADER + vector(19, members, {"names": texts("BTS", "", "", "")}))
    found = bf.read_stock(write("a.rds", HEADER + stock()), path)
    assert [one.name for one in found.indices] == ["BTS", "b 2", "b 3", "Third"]


def test_name_picks_a_stock_and_the_indices_that_are_filed_with_it(write):
    def filed(maturity, survey):
        return named_list({"stock": stock(maturity=maturity), survey: index("", (1, 2))})

    path = write("a.rds", HEADER + named_list({"cod": filed(1, "A"), "dab": filed(0.5, "B")}))
    with pytest.raises(bf.InputError, match=r"several stocks \(cod, dab\).*--name"):
        bf.read_stock(path)
    with pytest.raises(bf.InputError, match="Did you mean 'cod'"):
        bf.read_stock(path, name="codd")
    found = bf.read_stock(path, name="dab")
    assert (found["maturity"] == 0.5).all() and [one.name for one in found.indices] == ["B"]


def test_round_off_and_the_age_minus_one(write):
    objects = {"s": stock(maturity=1.0000000000000002), "i": index("Eggs", ["-1"])}
    found = bf.read_stock(write("a.rds", HEADER + named_list(objects)))
    assert found["maturity"].max() == 1 and found.indices[0].kind == "ssb"


def test_two_sexes_are_named_as_the_cause(write):
    path = write("a.rds", HEADER + stock(m=quant(0.2, sexes=("F", "M"))))
    with pytest.raises(bf.InputError, match=r"two sexes \(F, M\)"):
        bf.read_stock(path)


def test_a_data_frame(write):
    columns = {
        "year": reals([2000, 2001], {}),
        "catch": reals([5, 6], {}),
        "cpue": reals([1, 2], {}),
    }
    details = {"names": texts(*columns), "class": texts("data.frame")}
    frame = vector(19, columns.values(), details | {"row.names": ints(13, 2, -(2**31), -2)})
    assert bf.read_stock(write("a.rds", HEADER + frame))["catch"].values.tolist() == [5, 6]


def fit(numbers, name="Dab", units="f"):
    slots = {"stock.n": quant(numbers), "harvest": quant(0.5, units=units), "name": texts(name)}
    return s4("FLSAM", {"min": 1}, slots)


@pytest.mark.parametrize("unit", ["hr", "HR", "harvest rate"])
def test_harvest_rates_become_f(write, unit):
    own = stock(**{"stock.n": quant(900), "harvest": quant(0.5, units=unit)})
    for content in own, named_list({"stock": stock(), "fit": fit(900, units=unit)}):
        found = bf.read_stock(write("a.rds", HEADER + content))
        np.testing.assert_allclose(found.assessment["f"], np.log(2))


def test_a_fit_gives_its_numbers_and_f_to_its_own_stock(write):
    apart = [write("a.rds", HEADER + stock()), write("b.rds", HEADER + fit(900))]
    assert (bf.read_stock(apart).assessment["numbers"] == 900).all()
    both = {"a": stock(), "b": stock(name=texts("Ling")), "c": fit(900), "d": fit(800, "Ling")}
    path = write("c.rds", HEADER + named_list(both))
    assert (bf.read_stock(path, name="b").assessment["numbers"] == 800).all()
    path = write("d.rds", HEADER + named_list({"a": stock(), "old": fit(900), "new": fit(800)}))
    with pytest.warns(bf.BayesfishWarning, match=r"several assessments \(old, new\)"):
        assert bf.read_stock(path).assessment is None
    assert (bf.read_stock(path, name="new").assessment["numbers"] == 800).all()


def test_a_file_of_several_stocks_is_parsed_once_until_it_changes(write, monkeypatch):
    parsed, parse = [], r_file.parse
    monkeypatch.setattr(r_file, "parse", lambda source: parsed.append(source) or parse(source))
    for maturity in 0.25, 0.75:
        path = write("a.rds", HEADER + named_list({"a": stock(), "b": stock(maturity=maturity)}))
        assert [bf.read_stock(path, name=n)["maturity"].max() for n in "ab"] == [1, maturity]
    assert len(parsed) == 2
