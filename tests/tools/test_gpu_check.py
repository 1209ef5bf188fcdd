"""`tools/gpu_check.py`, rehearsed on the host and on the stand-in driver."""

import json
import os
import signal
import subprocess
import sys

import pytest

from gpu.steps import STEPS
from support import (
    ROOT,
    assert_one_line_error,
    processes_with,
    run,
    spoiling_compiler,
    wait_until,
    write_script,
)

COMMAND = sys.executable, ROOT / "tools/gpu_check.py"
pytestmark = pytest.mark.needs("g++")


@pytest.fixture
def record(tmp_path):
    return tmp_path / "record.json"


def check(record, *flags, **variables):
    done = run(*COMMAND, "-o", record, *flags, env=os.environ | variables)
    return done, json.loads(record.read_text())["steps"]


def hanging_compiler(folder):
    """It stands for a kernel that never ends."""
    script = f'case "$*" in *-shared*) touch {folder}/hangs; sleep 600;; esac\nexec g++ "$@"'
    return write_script(folder / "c++", script)


def test_a_rehearsal_is_carried_on_and_reported(record):
    done, steps = check(record, "--backend=cuda-host", "--step=jk-p", "--step=memcheck")
    assert done.returncode == 0, done.stdout + done.stderr
    assert [(each["status"], each["backend"]) for each in steps.values()] == [
        ("passed", "cuda-host"),
        ("skipped", "cuda-host"),
    ]
    content = json.loads(record.read_text())
    assert content["version"] == 1 and content["hardware"][0]["Processor"]
    assert max(row["Difference"] for row in steps["jk-p"]["rows"]) < 1e-11
    passed = steps["jk-p"] | {"rows": []}
    content["steps"] |= {name: passed for name in STEPS if name not in (*steps, "builds")}
    record.write_text(json.dumps(content))
    done, later = check(record, "--backend=cuda-host")
    assert [line.split()[0] for line in done.stdout.splitlines()[:-1]] == ["builds", "memcheck"]
    assert later["jk-p"] == steps["jk-p"] and later["builds"]["status"] == "passed"
    tables = run(*COMMAND, "--report", record).stdout
    assert "This is a rehearsal" in tables
    assert "| water/def2-SVP | cuda-host, default, double |" in tables
    assert_one_line_error(run(*COMMAND, "-o", record), "a record of cuda-host, not of cuda")


@pytest.mark.sweep
def test_a_wrong_kernel_is_a_failure_and_the_rest_go_on(record, tmp_path):
    spoiling = "s/(own.scale \\* total));/(1.000001 * own.scale * total));/"
    flags = "--backend=cuda-host", "--step=jk-p", "--step=memcheck"
    done, steps = check(record, *flags, CXX=spoiling_compiler(tmp_path, "g++", spoiling))
    assert done.returncode == 1 and steps["memcheck"]["status"] == "skipped"
    assert steps["jk-p"]["status"] == "failed" and "in shared memory" in steps["jk-p"]["error"]


def test_a_step_that_hangs_is_stopped_in_time(record, tmp_path):
    flags = "--backend=cuda-host", "--minutes=0.25", "--step=jk-p", "--step=memcheck"
    _, steps = check(record, *flags, CXX=hanging_compiler(tmp_path), MARK=str(tmp_path))
    assert [each["status"] for each in steps.values()] == ["timed out", "skipped"]
    assert "in jk_to_p" in steps["jk-p"]["log"] or "load_case" in steps["jk-p"]["log"]
    wait_until(lambda: not processes_with(f"MARK={tmp_path}"))


def test_a_kill_leaves_a_record_and_nothing_else(record, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    variables = {"CXX": hanging_compiler(tmp_path), "TMPDIR": str(scratch), "MARK": str(tmp_path)}
    command = [*COMMAND, "-o", record, "--backend=cuda-host"]
    with subprocess.Popen(command, env=os.environ | variables) as process:
        wait_until((tmp_path / "hangs").exists)
        process.send_signal(signal.SIGKILL)
    wait_until(lambda: not processes_with(f"MARK={tmp_path}"))
    assert json.loads(record.read_text())["steps"]["jk-p"]["status"] == "unfinished"
    assert list(scratch.iterdir()) == []


@pytest.mark.parametrize("content", ["{", "[]", '{"version": 2}', '{"version": 1}'])
def test_another_file_is_left_alone(record, content):
    record.write_text(content)
    assert_one_line_error(run(*COMMAND, "-o", record), "is not a record")
    assert record.read_text() == content


def test_ncus_table_is_read():
    from gpu.nvidia_tools import _metrics

    report = """==PROF== Connected to process 7 (python3)
"ID","Kernel Name","Block Size","Metric Name","Metric Unit","Metric Value"
"0","evaluate","(64, 1, 1)","gpu__time_duration.sum","ns","1,204,512"
"1","evaluate","(64, 1, 1)","gpu__time_duration.sum","ns","96"
"""
    assert [each["gpu__time_duration.sum"] for each in _metrics(report)] == [1_204_512, 96]


@pytest.mark.sweep
@pytest.mark.parametrize("status", [0, 1])
def test_the_sanitizers_verdict_is_the_steps(status, stand_in, record, tmp_path):
    """A script stands for the tool, and runs the real workload."""
    script = f"""
        while [ "$1" != --log-file ]; do shift; done
        echo "========= ERROR SUMMARY: {status} errors" > "$2"
        shift 2; "$@" && exit {status}"""
    write_script(tmp_path / "compute-sanitizer", script)
    variables = stand_in | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    _, steps = check(record, "--step=memcheck", **variables)
    assert steps["memcheck"]["status"] == ("passed", "failed")[status]
    assert f"{status} errors" in json.dumps(steps)
