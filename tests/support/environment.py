"""What tests need from the machine: peers, public files, free ports, and a way to wait."""

import os
import shutil
import socket
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
_handed_out = set()
quick = False
"""Under `--quick`, a test that asks for a peer is skipped."""


def require(peer, present):
    """Skip, by the peer's name, when it is missing; fail instead where skips are forbidden."""
    if quick:
        pytest.skip("it needs a peer")
    if present:
        return present
    if os.environ.get("ECOGRID_REQUIRE_PEERS"):
        pytest.fail(f"{peer} is missing, and ECOGRID_REQUIRE_PEERS forbids skipping")
    pytest.skip(f"{peer} is not installed")


def require_program(name):
    """The path of a peer's program."""
    path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"])
    return require(name, shutil.which(name, path=path))


def public_file(name):
    """A public price file or specification from the folder that ECOGRID_PUBLIC_FILES names."""
    folder = os.environ.get("ECOGRID_PUBLIC_FILES")
    if not folder:
        pytest.skip(f"{name} needs ECOGRID_PUBLIC_FILES")
    path = Path(folder).resolve() / name
    assert path.exists(), f"ECOGRID_PUBLIC_FILES has no {name}"
    return path


def free_port():
    """A loopback port that is free now, and that this process has not been given before."""
    while True:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        if port not in _handed_out:
            _handed_out.add(port)
            return port


def wait_until(condition, what="the condition", timeout=60):
    """Return the condition's first true result."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {timeout} s for {what}"
        time.sleep(0.01)
    return result


def port_is_open(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
