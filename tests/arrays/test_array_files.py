import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxeco as je
from jaxeco.models.files.read import parse_model
from jaxeco.models.lookup import rebuild

SAVED = Path(__file__).parents[1] / "saved"
MOVES = np.array([[0, 0.1, 0.05], [0.2, 0, 0.3], [0, 0.15, 0]])
HEAD = 'kind = "map"\n[axes]\npatch = ["n", "m", "s"]\nstage = 2\n'
HEAD += '[species]\nx = { axes = "patch", value = [1, 2, 4] }\n'


def test_the_saved_file_runs_as_scipy_does_and_needs_its_table_once(tmp_path):
    def rates(t, state):
        vole, owl = state[:6].reshape(3, 2), state[6]
        own = vole @ [[-0.7, 0.5], [1.5, -0.3]] - vole * (vole.sum(1) / [10, 20, 30] + MOVES.sum(0))[:, None]
        return np.append(own - 0.02 * vole * owl + MOVES @ vole, owl * (0.002 * vole.sum() - 0.05))

    before = solve_ivp(rates, (0, 1.5), [4, 1, 0, 2, 3, 3, 0.5], rtol=1e-10, atol=1e-12).y[:, -1]
    exact = solve_ivp(rates, (1.5, 3), before * [1, 0.5, 1, 1, 1, 1, 1], rtol=1e-10, atol=1e-12).y[:, -1]
    for suffix in ("toml", "csv"):
        shutil.copyfile(SAVED / f"version5.{suffix}", tmp_path / f"version5.{suffix}")
    model = je.read_model(tmp_path / "version5.toml")
    run = je.simulate(model, [0, 3], rtol=1e-9)
    np.testing.assert_allclose(run.values[-1], exact, rtol=1e-6)
    np.testing.assert_allclose(run["local"][-1], exact[:6].reshape(3, 2).sum(1), rtol=1e-6)
    (tmp_path / "version5.csv").write_text("0,0,0\n" * 3)
    assert not np.any(je.read_model(tmp_path / "version5.toml").params["moves"])
    assert rebuild(model.spec.origin).params["moves"]["middle", "south"] == 0.3


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("A @ x", MOVES @ [1, 2, 4]),
        ("x @ A", [1, 2, 4] @ MOVES),
        ("transpose(A) @ x - rowsums(A)", MOVES.T @ [1, 2, 4] - MOVES.sum(1)),
        ("x / sum(x) + mean(x) + x[s] * A[m, s]", np.array([1, 2, 4]) / 7 + 7 / 3 + 1.2),
        ("A[:, m] + colsums(outer(x, x) * diag(x))", MOVES[:, 1] + [1, 8, 64]),
        ("if(x > 1.5, log(x - 1) + sum(x), 0)", [0, 7, 7 + np.log(3)]),
        ("sum(x * w, stage) + w[2]", [14, 25, 47]),
        ("3", [3, 3, 3]),
    ],
)
def test_formulas_of_arrays(formula, expected):
    params = f'A = {{ axes = ["patch", "patch"], value = {MOVES.tolist()} }}\n'
    params += 'w = { axes = "stage", value = [8, 3] }'
    model = parse_model(f'{HEAD}[parameters]\n{params}\n[equations]\nx = "{formula}"', "arrays")
    np.testing.assert_allclose(model.evaluate(0, model.initial_state), expected)


@pytest.mark.parametrize(
    ("line", "formula", "message"),
    [
        ('A = { axes = ["patch", "patch"], value = 1 }', "A * x", "write A @ x"),
        ('A = { axes = "stage", value = 1 }', "A", "array of stage, where patch is needed"),
        ('A = { axes = "plot", value = 1 }', "x", "under .axes"),
        ("A = [1, 2, 3]", "x", "runs along"),
        ('A = { axes = "patch", value = [1, 2] }', "x", r"shape \(3,\)"),
        ('A = { axes = "patch", value = [1, [2], 3] }', "x", "must be a number"),
        ('A = { axes = "patch", value = 1, mask = "+ - 0" }', "x", "must be a finite number from -inf to 0"),
        ('A = { axes = "patch", file = "../A.csv" }', "x", "model file's folder"),
        ('A = { axes = "patch", file = "none.csv" }', "x", "no file none.csv"),
        ("A = 1", "x[east]", "east"),
    ],
)
def test_faults_are_named(line, formula, message, tmp_path):
    (tmp_path / "m.toml").write_text(f'{HEAD}[parameters]\n{line}\n[equations]\nx = "{formula}"')
    with pytest.raises(je.ModelError, match=message):
        je.read_model(tmp_path / "m.toml")


def test_a_short_file_cannot_ask_for_much_memory():
    text = (
        HEAD.replace("stage = 2", "stage = 5000")
        + '[parameters]\nA = { axes = ["stage", "stage"], value = 0 }'
    )
    with pytest.raises(je.ModelError, match="25,000,003 numbers"):
        parse_model(f'{text}\n[equations]\nx = "x"', "large")


def read_table(folder, text, axes):
    (folder / "A.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    line = f'A = {{ axes = {axes}, file = "A.csv" }}'
    (folder / "m.toml").write_text(f'{HEAD}[parameters]\n{line}\n[equations]\nx = "x"')
    return je.read_model(folder / "m.toml").params["A"]


PLAIN = ",n,m,s\nn,0,0.1,0.05\nm,0.2,0,0.3\ns,0,0.15,0\n"


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace(",", ";").replace(".", ",").encode("utf-16"),
        PLAIN.replace(",", "\t").replace("\n", "\t\t\r\n"),
        "# from, across\n" + PLAIN.replace(",n", "to,n") + "\n,,,\n",
        "Moves in 2020\n\n" + PLAIN.upper(),
        "n,m,s,to\n0,0.1,0.05,n\n0.2,0,0.3,m\n0,0.15,0,s\n",
        PLAIN[1:].replace(",", " "),
        re.sub("(?m)^[nms]?,", "", PLAIN),
        "0,0.1,0.05\n0.2,0,0.3\n0,0.15,0",
        '"","V1","V2","V3"\n"1",0,0.1,0.05\n"2",0.2,0,0.3\n"3",0,0.15,0\n',
        ",s,n,m\nm,0.3,0.2,0\ns,0,0,0.15\nn,0.05,0,0.1\n",
        ",s,n,m\n0,0,0,0.15\n1,0.05,0,0.1\n2,0.3,0.2,0\n",
    ],
)
def test_a_matrix_as_people_save_it(text, tmp_path):
    np.testing.assert_array_equal(read_table(tmp_path, text, ["patch", "patch"]), MOVES)


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n2\n3",
        "A\n1,5\n2\n3\n",
        "1.5,2,3",
        "s,n,m\n3,1.5,2",
        "s,3\nn,1.5\nm,2",
        "r,A,patch\n9,3,s\n9,1.5,n\n9,2,m\n",
    ],
)
def test_a_vector_as_people_save_it(text, tmp_path):
    assert read_table(tmp_path, text, ["patch"]).tolist() == [1.5, 2, 3]


@pytest.mark.parametrize(
    ("text", "axes", "message"),
    [
        (PLAIN.replace("\ns,", "\nw,"), 2, "Its rows are n, m, w"),
        (PLAIN.replace("0.15", ""), 2, "0 for none"),
        (PLAIN + "x,1,2,3\n", 2, "5 rows"),
        ('n,"1,200"\nm,2\ns,3', 1, "decimal comma or count thousands"),
        ("7\n1\n2\n3\n", 1, "4 numbers"),
        ("1\n1\n2\n3\n", 1, "4 numbers"),
        ("patch,r,K\nn,1,2\nm,1,2\ns,1,2", 1, "the title A"),
    ],
)
def test_a_doubtful_table_is_refused(text, axes, message, tmp_path):
    with pytest.raises(je.ModelError, match=message):
        read_table(tmp_path, text, ["patch"] * axes)


def test_a_saved_fit_keeps_its_labels_and_its_composition():
    fit = je.load(SAVED / "arrays_v7.nc")
    assert fit.model.species == ("fish[1]", "fish[2]", "fish[3]", "fish[4+]")
    assert fit.model.params["sel"]["2"] == pytest.approx(0.61428, abs=1e-5)
    assert fit.log_likelihood == pytest.approx(-232.348, abs=1e-3) and "dirichlet_multinomial" in str(fit)
