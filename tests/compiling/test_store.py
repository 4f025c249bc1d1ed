import os
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxeco as je
from jaxeco.analysis.linear import _differentiate
from jaxeco.compiling.executables import Executable, can_be_kept
from jaxeco.compiling.jit import TESTED_RELEASES, Program
from jaxeco.compiling.padding import padded_length
from jaxeco.compiling.store import Store, users_store

pytestmark = pytest.mark.skipif(jax.__version__ not in TESTED_RELEASES, reason="no code is kept")
STATE = np.array([3.0])
with_owners = pytest.mark.skipif(os.name == "nt", reason="Windows has no POSIX owners or permissions")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty store, with JAX's own cache out of the way."""
    monkeypatch.setenv("JAXECO_CACHE", str(tmp_path))
    monkeypatch.setattr("jax._src.compiler._cache_read", lambda *_: (None, None))
    return tmp_path / "programs"


@pytest.fixture
def compiles(folder, monkeypatch):
    """Grows by one for each program that is compiled and kept."""
    made, save = [], Executable._save
    monkeypatch.setattr(Executable, "_save", lambda self, code: made.append(self) or save(self, code))
    return made


def rate(model, state=STATE):
    """As a new process would compute it, with nothing in memory."""
    return Program(je.Model.evaluate)(model, 0.0, state)


def growth(function):
    return je.ODE(lambda t, n, p: {"x": p.r * function(n.x)}, {"x": 1}, {"r": 2})


def test_code_serves_new_values_but_not_new_equations_or_types(compiles):
    assert rate(growth(lambda x: 2 * x)) == 12
    assert rate(growth(lambda y: 2 * y).replace(r=5)) == 30
    assert len(compiles) == 1
    assert rate(growth(lambda x: 2.000000001 * x)) == pytest.approx(12.000000006, abs=1e-12)
    assert rate(growth(lambda x: 2 * x), STATE.astype(np.float32)).dtype == np.float32


@pytest.mark.parametrize("wrapped", [lambda f: f, jax.jit, lambda f: partial(jax.lax.cond, True, f, f)])
@pytest.mark.parametrize("kind", [np.array, jnp.array])
def test_one_element_of_a_large_table_counts(folder, wrapped, kind):
    def total(middle):
        table = kind(np.where(np.arange(5000) == 2500, middle, 1.0))
        return rate(growth(wrapped(lambda x: jnp.sum(x * table))))

    assert [total(middle) for middle in (1, 2, 1)] == [30000, 30006, 30000]


@pytest.mark.parametrize("edit", ["rule", "stop"])
def test_an_edit_that_only_changes_a_derivative_counts(folder, edit):
    def slope(factor):
        same = jax.custom_jvp(lambda x: x)
        same.defjvps(lambda tangent, *_: factor * tangent)
        stopped = (lambda x: x) if factor else jax.lax.stop_gradient
        model = growth(same if edit == "rule" else stopped)
        return Program(_differentiate.function, 1)(None, model, np.ones((1, 5)))[0, -1]

    assert (slope(1.0), slope(0.0)) == (1, 0)


def test_a_change_in_anything_that_a_trace_reads_counts(compiles, monkeypatch):
    model = growth(jnp.square)
    assert rate(model) == 18
    monkeypatch.setattr("jaxeco.core.model.species_vector", lambda species, rates, name: -rates)
    assert rate(model) == -18


def test_the_checking_mode_finds_code_that_is_not_its_programs(folder, monkeypatch):
    def scaled(factor):
        return Program(lambda x: factor * x)(STATE)

    monkeypatch.setenv("JAXECO_CACHE_CHECK", "1")
    assert scaled(2) == scaled(2) == 6
    monkeypatch.setattr("jaxeco.compiling.executables.program_key", lambda *_: "the same for all")
    assert scaled(2) == 6
    with pytest.raises(je.JaxecoError, match="another answer than code compiled afresh"):
        scaled(3)


def test_a_call_back_to_python_is_never_kept(folder):
    def outside(factor):
        return Program(lambda x: jax.pure_callback(lambda x: factor * x, x, x))(STATE)

    assert (outside(2), outside(3)) == (6, 9) and not list(folder.iterdir())


@pytest.mark.parametrize(
    "damage", [lambda old: old[:-9], lambda old: b"", lambda old: old[:40] + old[:39:-1]]
)
def test_a_damaged_entry_is_replaced(compiles, folder, damage):
    model = growth(jnp.square)
    rate(model)
    for count, entry in enumerate(sorted(folder.iterdir()), 2):
        entry.write_bytes(damage(entry.read_bytes()))
        assert rate(model) == rate(model) == 18 and len(compiles) == count


def test_a_folder_that_cannot_be_had_changes_nothing(folder):
    folder.write_text("in the way")
    assert rate(growth(jnp.square)) == 18


@with_owners
@pytest.mark.parametrize("mode", [0o775, 0o757])
@pytest.mark.parametrize("level", [0, 1, 2])
def test_no_folder_is_used_that_others_could_write_to_or_replace(tmp_path, monkeypatch, level, mode):
    monkeypatch.setenv("JAXECO_CACHE", str(tmp_path / "lab" / "code"))
    folder = users_store().folder
    [folder, *folder.parents][level].chmod(mode)
    assert users_store() is None
    (tmp_path / "link").symlink_to(folder.parent)
    monkeypatch.setenv("JAXECO_CACHE", str(tmp_path / "link"))
    assert users_store() is None


@with_owners
def test_a_lax_umask_opens_nothing_to_others(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXECO_CACHE", str(tmp_path / "new" / "code"))
    usual = os.umask(0o002)
    try:
        users_store().write("a", b"code")
    finally:
        os.umask(usual)
    assert [path.stat().st_mode & 0o077 for path in tmp_path.rglob("*")] == [0] * 4


@with_owners
def test_our_own_default_folder_is_closed_to_others(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXECO_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (tmp_path / "jaxeco").mkdir()
    (tmp_path / "jaxeco").chmod(0o775)
    assert users_store() and not (tmp_path / "jaxeco").stat().st_mode & 0o022


@with_owners
def test_no_entry_is_read_that_another_user_could_have_written(folder, monkeypatch):
    store = users_store()
    store.write("a", b"code")
    (folder / "a.entry").chmod(0o664)
    assert store.read("a") is None
    store.write("a", b"code")
    assert store.read("a") == b"code"
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert store.read("a") is None and users_store() is None


def test_where_files_have_no_owners_only_the_users_profile_is_used(folder, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxeco.compiling.store._HAS_OWNERS", False)
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "profile")
    assert users_store() is None
    monkeypatch.setenv("JAXECO_CACHE", str(tmp_path / "profile" / "code"))
    assert users_store()


@pytest.mark.parametrize("platform", ["cpu", "cuda", "rocm"])
def test_linear_algebra_can_be_kept_on_any_device(platform):
    def algebra(a):
        return jnp.linalg.cholesky(a), jnp.linalg.solve(a, a), jnp.linalg.eigh(a), jnp.linalg.eigvals(a)

    text = jax.jit(algebra).trace(np.eye(3)).lower(lowering_platforms=(platform,)).as_text()
    assert "custom_call" in text and can_be_kept(text)
    assert not can_be_kept(text + "custom_call @xla_ffi_python_gpu_callback")


def test_an_untested_release_of_jax_compiles_by_itself(folder, monkeypatch):
    monkeypatch.setattr(jax, "__version__", "0.99.0")
    monkeypatch.setattr(Executable, "__init__", None)
    model = je.Map(lambda t, n, p: {"x": p.g * n.x}, {"x": 5}, {"g": 1.1})
    counts = np.array([10, 13, 14, 18, 20, 26.0])
    fit = je.fit(model, pd.DataFrame({"time": range(6), "x": counts}))
    assert np.log(fit.estimates["g"]) == pytest.approx(np.polyfit(range(6), np.log(counts), 1)[0])
    assert not folder.exists()


def test_the_store_can_be_turned_off(folder, monkeypatch):
    monkeypatch.setenv("JAXECO_CACHE_MB", "0")
    assert rate(growth(jnp.square)) == 18 and not folder.exists()


def test_the_longest_unused_entries_make_room(tmp_path):
    store, rng = Store(tmp_path, 35_000), np.random.default_rng(0)
    (tmp_path / "notes.txt").write_text("not ours")
    for age, name in enumerate("abc"):
        store.write(name, rng.bytes(10_000))
        os.utime(tmp_path / f"{name}.entry", (age, age))
    store.read("a")
    store.write("d", rng.bytes(10_000))
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["a", "c", "d", "notes"]


def test_room_grows_by_at_most_a_half():
    rooms = np.array([padded_length(length) for length in range(32, 3000)])
    assert (rooms >= np.arange(32, 3000)).all() and (rooms <= 1.5 * np.arange(32, 3000)).all()
    assert len(set(rooms)) == 25


def test_a_few_more_counts_need_no_new_code(compilations):
    model = je.Map(lambda t, n, p: {"x": p.g * n.x * p.rain}, {"x": 5}, {"g": 1.1}, covariates=["rain"])
    rng = np.random.default_rng(0)
    table = {"time": np.arange(25.0), "rain": rng.lognormal(0, 0.01, 25)}
    table["x"] = np.cumprod(1.1 * table["rain"]) * rng.lognormal(3, 0.1, 25)
    for length in (20, 25):
        compilations.clear()
        fit = je.fit(model, pd.DataFrame(table)[:length])
        assert str(fit) and fit.predict().times.size == fit.residuals().times.size == length
    assert not compilations


SCRIPT = """
import sys, jax, jax.numpy as jnp, numpy as np, jaxeco as je
if sys.argv[1:]:
    jax.config.update("jax_compilation_cache_dir", sys.argv[1])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
rule = lambda t, n, p: jnp.linalg.solve(p.A, n[:])
model = je.Map(rule, {"x": 4, "y": 6}, {"A": 2 * np.eye(2)})
print(je.simulate(model, [0, 1]).values[-1], jax.config.jax_compilation_cache_dir)
"""


@pytest.mark.slow
def test_two_processes_fill_the_store_at_once_and_a_third_only_reads(tmp_path, start):
    for process in [start(tmp_path, SCRIPT), start(tmp_path, SCRIPT)]:
        assert process.communicate()[0] == "[2. 3.] None\n"
    reading = "import jaxeco.compiling.executables as kept; del kept.Executable._save" + SCRIPT
    assert start(tmp_path, reading).communicate()[0] == "[2. 3.] None\n"


@pytest.mark.slow
def test_code_from_the_users_own_jax_cache_does_not_spoil_the_store(tmp_path, start):
    own = tmp_path / "own"
    for store in ("first", "second", "second"):
        assert start(tmp_path / store, SCRIPT, own).communicate()[0] == f"[2. 3.] {own}\n"
