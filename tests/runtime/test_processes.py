"""Two processes on one machine."""

import os
import socket
import subprocess
import sys

import numpy as np
import pytest

import dcjax
from tests import toys

pytestmark = pytest.mark.slow


def run_twice(command, folder):
    """Run `command(address, rank)` for both ranks, and require that both succeed."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    # JAX's own client would send loopback traffic to a proxy.
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    env |= {"JAX_PLATFORMS": "cpu", "PYTHONPATH": str(toys.ROOT)}
    workers = [subprocess.Popen([sys.executable, *command(address, rank)], cwd=folder, env=env) for rank in "01"]
    try:
        assert [worker.wait(400) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()


def test_uses_and_errors_reach_both_processes(tmp_path):
    run_twice(lambda *where: ["-m", "tests.runtime.in_two_processes", *where], tmp_path)


def test_the_cluster_example_matches_one_process(tmp_path):
    example = toys.ROOT / "examples" / "cluster.py"
    run_twice(
        lambda address, rank: [example, "two.npz", "--coordinator", address, "--processes", "2", "--rank", rank],
        tmp_path,
    )
    toys.python(example, "one.npz", "--alone", cwd=tmp_path)
    x = np.random.default_rng(0).uniform(0, 1, (4, 2))
    one, two = (dcjax.predict(dcjax.load(tmp_path / name), x) for name in ("one.npz", "two.npz"))
    assert abs(one.mean - two.mean).max() < 0.1 * one.std.mean()
