"""Whatever a release offered is still there."""

import importlib.util
import json
from pathlib import Path

import pytest

from tests.support import surface

RELEASES = {name: surface.released(name) for name in ("777f77e", "b4b48b9")}
EXPERIMENTS = sorted({name for release in RELEASES.values() for name in release["experiments"]})
NAMES = [
    (release, name)
    for release, names in RELEASES.items()
    for name in names
    if name not in ("experiments", "json keys")  # for the keys, see tests/cli
]
# The releases required these too, but took them through `**options`.
FORWARDED = {"jaxocba.learning.pathwise": {"steps", "temperature"}}
# These now default to None, which without a measure means what they did.
BY_MEASURE = {"jaxocba.sweep.policies", "flags.sweep.--policies"}
NOW = json.loads(json.dumps(surface.describe()))


def assert_extends(now, released, where):
    if where in BY_MEASURE:
        assert "None" in now
        return
    if not isinstance(released, dict):
        optional = isinstance(released, list) and released[1:] == ["required"]
        assert now == released or (optional and now[0] == released[0]), where
        return
    for name, value in released.items():
        assert name in now, f"{where} has lost {name}"
        assert_extends(now[name], value, f"{where}.{name}")
    for name in now.keys() - released.keys() - FORWARDED.get(where, set()):
        assert "required" not in now[name], f"{where} now requires {name}"


@pytest.mark.parametrize(("release", "name"), NAMES)
def test_names_arguments_and_flags(release, name):
    assert_extends(NOW[name], RELEASES[release][name], name)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_documented_experiments(name):
    source = Path(importlib.util.find_spec(f"experiments.{name}").origin).read_text()
    assert '__name__ == "__main__"' in source
