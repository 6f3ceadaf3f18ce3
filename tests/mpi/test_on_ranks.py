"""The checks in ranks/ run under mpiexec, all in one job for each number of ranks."""

import json
import re
import subprocess
from functools import cache
from pathlib import Path

import launching
import pytest

FOLDER = Path(__file__).parent / "ranks"
CHECKS = [
    f"{path.stem}.{name}"
    for path in sorted(FOLDER.glob("*_checks.py"))
    for name in re.findall(r"^def check_(\w+)", path.read_text(encoding="utf-8"), re.M)
]
# Two ranks run them all. The other jobs run those in which their size makes a difference.
ALWAYS = "every_dtype|fewer_rows|neighbours_entries|share_of_the_cores|communicators"
PATTERNS = {
    1: f"{ALWAYS}|bad_input|statuses|adaptively",
    2: "",
    3: f"{ALWAYS}|cuts_through|galerkin|structure_|written_as_in_serial|large_file|people_save"
    "|one_rank_stops",
    4: f"{ALWAYS}|steps_|recurrence|bad_input|bad_file|every_layout|several_columns|ctrl_c",
}
JOBS = {
    ranks: [check for check in CHECKS if re.search(pattern, check)]
    for ranks, pattern in PATTERNS.items()
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    @cache
    def launch(ranks):
        folder = tmp_path_factory.mktemp("ranks")
        try:
            ending = launching.run(ranks, FOLDER / "main.py", *JOBS[ranks], cwd=folder)
            trouble = f"The job ended with status {ending.returncode}.\n{ending.stderr}"
        except subprocess.TimeoutExpired:
            trouble = "The job hung, in this check or an earlier one."
        log = folder / "outcomes.jsonl"
        lines = log.read_text().splitlines() if log.exists() else []
        return dict.fromkeys(CHECKS, trouble) | dict(map(json.loads, lines))

    return launch


@pytest.mark.parametrize(("ranks", "check"), [(n, check) for n in JOBS for check in JOBS[n]])
def test_check(outcomes, ranks, check):
    if failure := outcomes(ranks)[check]:
        pytest.fail(failure, pytrace=False)
