from collections import OrderedDict

import pytest

from bayesfish.inference import cache


@pytest.fixture
def restart(tmp_path, monkeypatch):
    """Forgets what is in memory, as a new process would."""
    monkeypatch.setenv("BAYESFISH_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "_recent", OrderedDict())
    return cache._recent.clear


@pytest.mark.parametrize("on_disk", [False, True])
def test_only_what_is_on_disk_outlives_the_process(restart, on_disk):
    cache.keep("a", [1], on_disk)
    assert cache.fetch("a", False) == [1] and cache.fetch("b", True) is None
    restart()
    assert cache.fetch("a", True) == ([1] if on_disk else None)


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda old: old[:20], lambda old: old.replace(b"tape", b"type")]
)
def test_a_damaged_file_is_not_used(restart, tmp_path, damage):
    cache.keep("a", "a tape", True)
    (path,) = tmp_path.rglob("*.tape")
    path.write_bytes(damage(path.read_bytes()))
    restart()
    assert cache.fetch("a", True) is None


def test_other_software_does_not_see_the_file(restart, monkeypatch):
    cache.keep("a", [1], True)
    restart()
    monkeypatch.setattr(cache, "_software", lambda: "another release")
    assert cache.fetch("a", True) is None


def test_a_folder_that_cannot_be_made_leaves_the_memory(restart, tmp_path):
    (tmp_path / "cache").write_text("a file stands in the way")
    cache.keep("a", [1], True)
    assert cache.fetch("a", True) == [1] and cache.fetch("b", True) is None


def test_the_cache_does_not_grow_without_end(restart, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_IN_MEMORY", 2)
    monkeypatch.setattr(cache, "_MOST_ON_DISK", 3)
    for name in "abcde":
        cache.keep(name, name, True)
    assert [cache.fetch(name, False) for name in "cde"] == [None, "d", "e"]
    assert len(list(tmp_path.rglob("*.tape"))) == 3
