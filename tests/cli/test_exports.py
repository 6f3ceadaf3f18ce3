import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sample_files import CHAIN, EXPORTS, LOAD, matlab

CASES = json.loads((EXPORTS / "expected.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda case: " ".join(case["args"]))
def test_every_export_is_solved_at_once_or_by_the_remedy(spcg, case):
    shutil.copytree(EXPORTS, ".", dirs_exist_ok=True)
    matrix, *rest = case["args"]
    run = spcg("solve", matrix, *rest, "-o", "x.npy")
    if matrix == "matlab_K_M.mat":
        assert (run.status, case["must_solve"]) == (2, False)
        run = spcg("solve", re.search(r"give (\S+)", run.err)[1], *rest, "-o", "x.npy")
    assert run.status == 0
    assert_allclose(np.load("x.npy"), np.arange(1.0, 5), rtol=1e-7)


def test_a_guess_is_stated(spcg):
    assert "'F' was taken as the right-hand side" in spcg("solve", EXPORTS / "matlab_K_F.mat").err


def test_several_stored_loads_matter_only_where_one_is_needed(spcg):
    Path("my model.mat").write_bytes(matlab(K=CHAIN, F1=LOAD, F2=2 * LOAD))
    assert spcg("diagnose", "my model.mat").err == ""
    run = spcg("solve", "my model.mat")
    assert run.status == 2
    second = shlex.split(run.err.partition("After -b, give")[2].strip().removesuffix("."))[2]
    assert spcg("solve", "my model.mat", "-b", second, "-o", "x.npy").err == ""
    assert_allclose(CHAIN @ np.load("x.npy"), 2 * LOAD)


def test_a_file_is_not_overwritten_when_a_column_of_it_is_the_input(spcg):
    shutil.copy(EXPORTS / "b_node_ids.csv", "b.csv")
    assert (
        "overwritten"
        in spcg("solve", EXPORTS / "plain.mtx", "-b", "b.csv:force", "-o", "b.csv").err
    )


FORCES = np.array([1.5, -2, 0.25, 7, 3, -4.5])


@pytest.mark.parametrize(
    "loads",
    [
        {"F": np.c_[10:70:10, FORCES]},
        {"b": np.c_[1:7, FORCES]},
        {"b": 2 * FORCES, "F": FORCES},
        {"F": FORCES.reshape(3, 2)},
        {"R": FORCES.reshape(3, 2)},
        {"F": np.c_[1:7, FORCES][[3, 0, 5, 1, 2, 4]]},
    ],
)
def test_the_stored_load_that_was_passed_over_is_offered(spcg, loads):
    Path("m.mat").write_bytes(matlab(K=2 * np.eye(6), **loads))
    choice = re.search(r"after -b give (m\.mat[:\w]+)", spcg("solve", "m.mat").err)[1]
    assert spcg("solve", "m.mat", "-b", choice, "-o", "x.npy").status == 0
    assert_allclose(np.load("x.npy"), FORCES / 2)


@pytest.mark.parametrize("words", ["", "-b m.mat", "-b m.mat:F"])
def test_stored_nodes_and_forces_are_solved_only_as_the_user_chooses(spcg, words):
    F = np.c_[1:7, FORCES]
    Path("m.mat").write_bytes(matlab(K=2 * np.eye(6), F=F))
    run = spcg("solve", "m.mat", *words.split())
    assert run.status == 2
    for choice, b in zip(re.findall(r"give (\S+\d)", run.err), (FORCES, F), strict=True):
        assert spcg("solve", "m.mat", "-b", choice, "-o", "x.npy").status == 0
        assert_allclose(np.load("x.npy"), b / 2)


@pytest.mark.parametrize(
    "loads", [{"b": np.c_[1:7, np.ones(6)]}, {"F": np.c_[FORCES, 1:7]}, {"F": np.eye(6, 2)}]
)
def test_several_stored_loads_are_solved(spcg, loads):
    Path("m.mat").write_bytes(matlab(K=2 * np.eye(6), **loads))
    assert spcg("solve", "m.mat", "-o", "x.npy").status == 0
    assert_allclose(2 * np.load("x.npy"), *loads.values())


def test_a_stored_list_of_loaded_rows_is_offered(spcg):
    Path("m.mat").write_bytes(matlab(K=2 * np.eye(6), loads=np.array([[5, -9.0], [2, 3]])))
    run = spcg("solve", "m.mat")
    assert (run.status, "give m.mat:loads:2" in run.err) == (2, True)
    assert spcg("solve", "m.mat", "-b", "m.mat:loads:2", "-o", "x.npy").status == 0
    assert_allclose(np.load("x.npy"), [0, 1.5, 0, 0, -4.5, 0])


def test_arrays_that_are_no_loads_leave_a_random_b(spcg):
    Path("m.mat").write_bytes(matlab(K=2 * np.eye(8), B=np.ones((3, 6)), F=np.eye(3), b=0.3))
    assert spcg("solve", "m.mat", "--json").json["right_hand_side"] == "manufactured"


@pytest.mark.parametrize(
    ("words", "flag"),
    [
        ("--method optimal-step", "-b"),
        ("--method relaxation -b two.csv", "-b"),
        ("--method optimal-step -b two.npy", "-b"),
        ("--method optimal-step -b m.mat:F", "-b"),
        ("-b two.npy:1 --x0 two.csv", "--x0"),
    ],
)
def test_one_of_several_columns_is_offered(spcg, words, flag):
    both = np.c_[FORCES, 3 * FORCES]
    Path("m.mat").write_bytes(matlab(K=2 * np.eye(6), F=both))
    np.save("two.npy", both)
    np.savetxt("two.csv", np.c_[1:7, both], "%g", ",", header="node,dead,wind", comments="")
    run = spcg("solve", "m.mat", *words.split())
    assert run.status == 2
    choice = re.search(rf"give {flag} (\S+:\d)", run.err)[1]
    assert spcg("solve", "m.mat", *words.split(), flag, choice, "-o", "x.npy").status == 0
    assert_allclose(np.load("x.npy"), FORCES / 2)


@pytest.mark.parametrize(
    "words", ["solve --rtol", "solve --etol", "solve --damp", "compare --rtol", "diagnose --rtol"]
)
def test_a_bad_number_is_refused_by_its_flag(spcg, words):
    command, flag = words.split()
    run = spcg(command, EXPORTS / "plain.mtx", flag, -1)
    assert run.status == 2
    assert f"'{flag}': it must" in run.err
