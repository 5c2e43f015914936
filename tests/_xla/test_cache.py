"""The command's cache of compiled code saves the compiling, and can do no harm."""

import contextlib
import errno
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import filelock
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src import path as jax_path

from jaxocba import cli
from jaxocba._xla import cache, compiling, unstable
from jaxocba._xla.program import capture

X = np.arange(3.0, dtype=np.float32)
COMPILED, LOADED = "compiled", "loaded"


@pytest.fixture
def root(tmp_path, monkeypatch, capfd, recwarn):
    """The cache folder of a user who has not set up JAX's cache. Nothing may be said of it."""
    shared = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    unstable.reset_cache()
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", raising=False)
    monkeypatch.setenv("JAXOCBA_CACHE", str(tmp_path / "cache"))
    yield tmp_path / "cache"
    jax.config.update("jax_compilation_cache_dir", shared)
    unstable.reset_cache()
    assert capfd.readouterr().err == ""
    assert not [str(x.message) for x in recwarn if "cache" in str(x.message)]


def entries(root):
    return sorted(root.glob("*/*-cache"))


def apply(function):
    """Return `function(X)`, with no code in memory, and how the code was obtained."""
    program = capture(function, lambda function, x: function(x), X)[0]
    events = []

    def listen(event, **_):
        events.append(event)

    jax.monitoring.register_event_listener(listen)
    try:
        output = compiling.compiled()(lambda program, x: program(x))(program, X)
    finally:
        jax.monitoring.unregister_event_listener(listen)
    return output.tolist(), LOADED if "/jax/compilation_cache/cache_hits" in events else COMPILED


def as_command(function):
    with cache.switched_on():
        return apply(function)


def test_equal_code_is_loaded_and_edited_code_is_not(root):
    assert as_command(lambda x: 2 * x) == ([0, 2, 4], COMPILED)
    assert as_command(lambda y: 2 * y) == ([0, 2, 4], LOADED)
    assert as_command(lambda x: 3 * x) == ([0, 3, 6], COMPILED)
    places = np.array([0, 7, 1])  # The next change shows only in an operation's parameters.
    assert as_command(lambda x: x.at[places].get(mode="clip"))[0] == [0, 2, 1]
    assert as_command(lambda x: x.at[places].get(mode="fill", fill_value=9))[0] == [0, 9, 1]
    assert len(entries(root)) == 4


def test_an_edited_callback_is_the_one_that_is_called(root):
    assert as_command(lambda x: jax.pure_callback(np.negative, x, x))[0] == [0, -1, -2]
    assert as_command(lambda x: jax.pure_callback(np.square, x, x))[0] == [0, 1, 4]


@pytest.mark.parametrize("fault", ["empty", "truncated", "flipped", "swapped"])
def test_an_overwritten_entry_is_replaced(root, fault):
    as_command(jnp.square)
    [path] = entries(root)
    as_command(jnp.negative)
    [other] = set(entries(root)) - {path}
    data = path.read_bytes()
    damaged = {
        "empty": b"",
        "truncated": data[:-9],
        "flipped": data[:99] + b"?!" + data[101:],
        "swapped": other.read_bytes(),
    }
    time.sleep(0.02)  # The clock of a file system is coarse.
    path.write_bytes(damaged[fault])
    assert as_command(jnp.square) == ([0, 1, 4], COMPILED)
    assert as_command(jnp.square) == ([0, 1, 4], LOADED)


@pytest.mark.parametrize("action", ["default", "ignore", "error"])
def test_a_half_written_entry_is_replaced_whatever_the_model_does_with_warnings(root, action):
    with cache.switched_on():
        apply(jnp.square)
        [path] = entries(root)
        path.write_bytes(path.read_bytes()[:100])
    with cache.switched_on():
        warnings.simplefilter(action)
        assert apply(jnp.square) == ([0, 1, 4], COMPILED)
    assert as_command(jnp.square) == ([0, 1, 4], LOADED)


def test_other_warnings_are_shown(root):
    with pytest.warns(UserWarning, match="of the model"), cache.switched_on():
        warnings.warn("of the model", stacklevel=1)


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_disk(root, monkeypatch, code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    as_command(jnp.square)
    for kind in (Path, type(jax_path.Path(root))):  # JAX uses etils's paths if that is installed.
        for name in ("write_bytes", "write_text", "unlink"):
            monkeypatch.setattr(kind, name, refuse)
    assert as_command(jnp.square) == ([0, 1, 4], LOADED)
    assert as_command(jnp.negative) == ([0, -1, -2], COMPILED)
    assert len(entries(root)) == 1


@pytest.mark.parametrize("place", ["root", "directory", "entry", "index"])
def test_a_file_in_place_of_a_folder_or_the_reverse(root, place, tmp_path):
    as_command(jnp.square)
    [entry] = entries(root)
    paths = {"root": root, "directory": entry.parent, "entry": entry}
    path = paths.get(place, entry.with_name("index.txt"))
    make_other_kind = path.touch if path.is_dir() else path.mkdir
    path.rename(tmp_path / "moved")
    make_other_kind()
    assert as_command(jnp.square)[0] == [0, 1, 4]


def test_a_folder_that_is_deleted_during_a_command(root, tmp_path):
    with cache.switched_on():
        apply(jnp.square)
        root.rename(tmp_path / "moved")
        assert apply(jnp.square) == ([0, 1, 4], COMPILED)


def test_no_lock_is_waited_for(root):
    as_command(jnp.square)
    with filelock.FileLock(entries(root)[0].with_name(".lockfile")):
        assert as_command(jnp.square)[1] == LOADED


@pytest.mark.skipif(os.name != "posix", reason="it sets permission bits")
@pytest.mark.parametrize("depth", [0, 1])
def test_a_folder_that_others_can_write_is_left_alone(root, depth):
    as_command(jnp.square)
    entries(root)[0].parents[depth].chmod(0o777)
    assert as_command(jnp.square)[1] == COMPILED
    as_command(jnp.negative)
    assert len(entries(root)) == 1


def test_another_processor_gets_other_code(root, monkeypatch):
    as_command(jnp.square)
    monkeypatch.setattr(cache.platform, "machine", lambda: "another")
    assert as_command(jnp.square)[1] == COMPILED
    assert len(entries(root)) == 2


def test_old_entries_make_room_and_the_users_files_stay(root, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 3500)
    legacy, users = root / f"{'a' * 32}.code", [root / "my.code", root / "my-cache"]
    with cache.switched_on():
        [here] = root.iterdir()
        elsewhere = root / f"xla-{'0' * 16}"
        elsewhere.mkdir()
        last_read = {here / "a": 9, elsewhere / "b": 1, here / "c": 2, elsewhere / "d": 3}
        for stem, seconds in last_read.items():
            path = stem.with_name(f"{stem.name}-cache")
            path.write_bytes(bytes(1000))
            os.utime(path, (seconds, 0))
        for path in (legacy, *users):
            path.write_bytes(bytes(5000))
    assert sorted(path.name[0] for path in entries(root)) == ["a", "c", "d"]
    assert not legacy.exists()
    assert all(path.exists() for path in users)


def test_where_the_folder_is(root, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXOCBA_CACHE", "off")
    as_command(jnp.square)
    assert not list(tmp_path.iterdir())
    monkeypatch.delenv("JAXOCBA_CACHE")
    as_command(jnp.square)
    assert len(entries(tmp_path / "jaxocba")) == 1


@pytest.mark.parametrize("name", ["jax_compilation_cache_dir", "jax_enable_compilation_cache"])
def test_the_users_own_setting_is_respected(root, tmp_path, name):
    before = jax.config.values[name]
    jax.config.update(name, str(tmp_path / "own") if name.endswith("dir") else False)
    try:
        settings = dict(jax.config.values)
        with cache.switched_on():
            assert jax.config.values == settings
    finally:
        jax.config.update(name, before)
    assert not root.exists()


def test_the_library_stores_nothing_after_a_command(root, capfd):
    settings = dict(jax.config.values)
    with contextlib.suppress(KeyboardInterrupt), cache.switched_on():
        apply(jnp.square)
        raise KeyboardInterrupt
    assert cli.main(["estimate", "no-such-problem"]) == cli.BAD_INPUT
    capfd.readouterr()
    assert jax.config.values == settings
    stored = entries(root)
    assert apply(jnp.square)[1] == COMPILED
    apply(jnp.negative)
    assert entries(root) == stored


def test_importing_changes_no_setting_and_leaves_the_heavy_libraries_out():
    code = "import jax, sys; before = dict(jax.config.values); import jaxocba.cli;"
    code += "assert before.items() <= jax.config.values.items();"
    code += "heavy = {'matplotlib', 'sklearn', 'jinja2', 'pandas', 'scipy.stats'};"
    code += "assert not heavy & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], check=True)


PYTHON_MODEL = "m.py:f --scenarios s.csv --decisions d.csv --threshold 2.5 --tolerance 0.1"


def start(arguments, folder):
    environment = os.environ | {"JAXOCBA_CACHE": str(folder / "cache")}
    environment.pop("JAX_COMPILATION_CACHE_DIR")
    command = [sys.executable, "-m", "jaxocba", "estimate", *arguments.split(), "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=environment, cwd=folder, text=True, **pipes)


def answer_of(process):
    """Return the answer, less its forecast of times. Neither JAX nor XLA may have said anything."""
    output, errors = process.communicate()
    assert process.returncode == 0, errors
    assert "cache" not in errors
    assert "xla" not in errors.lower()
    assert "Traceback" not in errors
    return json.loads(output) | {"forecast": None}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "m.py").write_text("def f(rng, s, d): return rng.normal(s['x'] - d['y'])")
    (tmp_path / "s.csv").write_text("x\n1\n2\n3\n")
    (tmp_path / "d.csv").write_text("y\n0\n1\n")
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize("arguments", ["put --budget 50000", PYTHON_MODEL], ids=["jax", "python"])
def test_a_second_command_loads_its_code_and_answers_the_same(folder, arguments):
    def written():
        return {path: path.stat().st_mtime_ns for path in entries(folder / "cache")}

    answer, stored = answer_of(start(arguments, folder)), written()
    assert len(stored) >= 5
    assert answer_of(start(arguments, folder)) == answer
    assert written() == stored


@pytest.mark.slow
def test_two_commands_at_once_and_a_second_command_on_a_ruined_cache(folder):
    first, second = map(answer_of, [start(PYTHON_MODEL, folder) for _ in range(2)])
    assert first == second
    ruined = entries(folder / "cache")
    for path in ruined:
        path.write_bytes(b"nonsense")
        os.utime(path, (0, 0))  # As after a power cut, nothing shows that it was changed.
    assert answer_of(start(PYTHON_MODEL, folder)) == first
    assert all(path.read_bytes() != b"nonsense" for path in entries(folder / "cache"))
