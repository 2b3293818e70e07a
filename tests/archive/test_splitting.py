"""The same results from one process, from many, from a cluster, and after an interruption."""

import contextlib
import os
import subprocess
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from mikado import Detector
from mikado_server.archive import cluster, finished
from processes import (
    MIKADO,
    OWN_CONSOLE,
    PATIENCE,
    free_endpoint,
    is_gone,
    mikado,
    press_ctrl_c,
    python_children,
    until,
)

COPIES = 8


@pytest.fixture(scope="module")
def archive(scene, tmp_path_factory):
    """Eighteen blocks of drifting frames, with the output of one process that was left alone."""
    folder = tmp_path_factory.mktemp("archive")
    np.savez_compressed(folder / "0.npz", scene.frames.round().astype(np.uint16))
    for copy in range(1, COPIES):
        os.link(folder / "0.npz", folder / f"{copy}.npz")
    command = ["detect", folder, "-c", scene.path, "--track", "-o"]
    output = tmp_path_factory.mktemp("alone") / "out.npz"
    mikado(*command, output, "--workers", 1, check=True)
    return SimpleNamespace(command=[*map(str, command), "out.npz"], expected=members(output))


def members(path):
    """The bytes of each array, but for the folder in which the command was run."""
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name) for name in file.namelist() if name != "folder.npy"}


@contextlib.contextmanager
def started(*command, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def finished_blocks():
    return list(Path(".out.npz.resume").glob("[!.]*"))


def test_tracking_carries_on_from_block_to_block(run, scene):
    np.save("a.npy", scene.frames)
    run("detect", "a.npy", "-c", scene.path, "-o", "out.npz", "--track")
    unbroken = [result.shift for result in map(Detector(scene.calibration, track=True).detect, scene.frames)]
    with np.load("out.npz") as found:
        assert np.array_equal(found["occupied"], scene.occupied)
        assert np.abs(found["shift"] - unbroken).max() < 0.005


def test_results_do_not_depend_on_how_the_frames_are_cut_into_files(run, scene):
    np.save("whole.npy", scene.frames)
    for k, part in enumerate(np.split(scene.frames, [1, 1000, 1030])):
        np.save(f"part{k}.npy", part)
    for name in "whole", "part":
        run("detect", f"{name}*.npy", "-c", scene.path, "-o", f"{name}.npz", "--track")
    with np.load("whole.npz") as whole, np.load("part.npz") as parts:
        assert all(np.array_equal(whole[name], parts[name]) for name in ("shift", "brightness", "shot"))


@pytest.mark.parametrize(
    ("change", "taken_over"), [("nothing", 2048), ("a block", 1024), ("the file", 0), ("an option", 0)]
)
def test_finished_blocks_are_taken_over_only_if_still_valid(run, scene, monkeypatch, change, taken_over):
    np.save("a.npy", scene.frames)
    command, put = (
        ["detect", "a.npy", "-c", scene.path, "--track", "--workers", 1],
        finished.FinishedBlocks.put,
    )

    def interrupt_after_two(self, key, rows):
        put(self, key, rows)
        if len(finished_blocks()) == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(finished.FinishedBlocks, "put", interrupt_after_two)
        assert run(*command, "-o", "out.npz").status == 130
    assert not Path("out.npz").exists()
    if change == "a block":
        os.truncate(finished_blocks()[0], 1000)
    elif change == "the file":
        np.save("a.npy", scene.frames[::-1])
    elif change == "an option":
        command += ["--threshold", 0.3]
    said = run(*command, "-o", "out.npz").out
    assert (f"({taken_over:,} from an earlier run)" in said) if taken_over else ("earlier" not in said)
    run(*command, "-o", "fresh.npz")
    assert Path("out.npz").read_bytes() == Path("fresh.npz").read_bytes()
    assert sorted(os.listdir()) == ["a.npy", "fresh.npz", "out.npz"]


@pytest.mark.slow
def test_a_pool_survives_ctrl_c_a_dead_worker_and_kill_and_gives_the_same_bytes(run, archive):
    for blow in "Ctrl-C", "a worker dies", "kill":
        before = len(finished_blocks())
        with started(*MIKADO, *archive.command, "--workers", "2", **OWN_CONSOLE) as process:
            until(lambda: len(finished_blocks()) > before, PATIENCE)  # noqa: B023
            children = python_children(process)
            pool = [child for child in children if is_worker(child)]
            assert len(pool) == 2
            if blow == "Ctrl-C":
                press_ctrl_c(process)
            else:
                (process if blow == "kill" else pool[0]).kill()
            said = process.communicate(timeout=PATIENCE)[1]
        if blow != "kill":
            assert said.count("\n") == 1 and "Run the same command again" in said, said
        assert process.returncode and not Path("out.npz").exists()
        until(lambda: all(map(is_gone, children)))  # noqa: B023
    ended = mikado(*archive.command, "--workers", 2, check=True)
    assert "from an earlier run" in ended.stdout
    assert members("out.npz") == archive.expected


def is_worker(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return "--multiprocessing-fork" in process.cmdline()


@contextlib.contextmanager
def dask_cluster(workers):
    distributed = pytest.importorskip("distributed")
    address, quiet = free_endpoint(), {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    dask, local = [sys.executable, "-m", "dask"], ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = [*dask, "worker", address, "--host", "127.0.0.1", "--no-nanny", "--nthreads", "2", *local]
    with contextlib.ExitStack() as stack:
        scheduler = stack.enter_context(started(*dask, "scheduler", "--host", address, *local, **quiet))
        # In another folder, as on another computer.
        processes = [stack.enter_context(started(*worker, cwd="..", **quiet)) for _ in range(workers)]
        with distributed.Client(address, timeout=PATIENCE) as client:
            client.wait_for_workers(workers, PATIENCE)
        yield address, scheduler, processes


@pytest.mark.slow
def test_dask_gives_the_same_bytes_with_a_worker_killed_midway(run, archive):
    with (
        dask_cluster(2) as (address, _, workers),
        started(*MIKADO, *archive.command, "--scheduler", address) as process,
    ):
        until(finished_blocks, PATIENCE)
        workers[0].kill()
        assert len(finished_blocks()) < 17 and process.poll() is None
        said = process.communicate(timeout=PATIENCE)[1]
    assert process.returncode == 0, said
    assert members("out.npz") == archive.expected


@pytest.mark.slow
def test_a_scheduler_that_dies_ends_the_run_and_this_computer_finishes_it(run, archive, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "10s")
    with (
        dask_cluster(1) as (address, scheduler, _),
        started(*MIKADO, *archive.command, "--scheduler", address) as process,
    ):
        until(finished_blocks, PATIENCE)
        scheduler.kill()
        said = process.communicate(timeout=PATIENCE)[1]
    assert (process.returncode, said.count("\n")) == (1, 1) and "was lost" in said, said
    assert "from an earlier run" in run(*archive.command, "--workers", 1).out
    assert members("out.npz") == archive.expected


def test_a_missing_scheduler_gets_one_line(run, archive, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.5)
    ended = run(*archive.command, "--scheduler", free_endpoint())
    assert (ended.status, ended.err.count("\n")) == (1, 1)
    assert "no Dask scheduler answers" in ended.err
