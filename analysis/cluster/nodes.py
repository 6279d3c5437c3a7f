"""Several machines on one Linux host, each with its own network stack, processes and disk.

All of it lives in namespaces that have no route out and that vanish with the script, however it ends.
"""

import contextlib
import os
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import psutil

CHECKOUT = Path(__file__).resolve().parents[2]
# RFC 5737 keeps these addresses off every real network.
SUBNET = "192.0.2"
SWITCH = f"{SUBNET}.1"

_INSIDE = "PRIMER_PRIVATE_NETWORK"
_UNSHARE = ["unshare", "--net", "--uts", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]

# A node can write to its own /tmp and /dev/shm alone. Its name is its address, so it needs no name server.
# Its home is as `ray up` leaves it: the checkout is at ~/primer, and commands start beside it. Ray's dashboard asks
# cloud metadata addresses where it runs, unless it finds ray_bootstrap_config.yaml there too.
_BOOT = """
set -e
address=$1 checkout=$2; shift 2
cd "$checkout"
mount -t tmpfs disk /tmp
mount -t tmpfs memory /dev/shm
mkdir -p "$checkout"  # it may have been under /tmp
mount --no-canonicalize --bind . "$checkout"
mount -o remount,bind,ro "$checkout"
mount -o remount,bind,ro /
mkdir "$HOME"
ln -s "$checkout" "$HOME/primer"
echo 'provider: {type: local}' > "$HOME/ray_bootstrap_config.yaml"
hostname "$address"
echo unplugged >&2; exec 2>&1
read plugged
ip link set lo up
ip address add "$address/24" dev eth0
ip link set eth0 up
cd "$HOME"
"$@"
"""
_NODE_ENVIRONMENT = {
    "HOME": "/tmp/home",
    "TMPDIR": "/tmp",
    "XDG_CACHE_HOME": "/tmp/cache",
    "GLOO_SOCKET_IFNAME": "eth0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1",  # the default on Linux; 0 holds Ray to one machine
}


def _ip(command: str) -> None:
    subprocess.run(["ip", *command.split()], check=True)


def enter_private_network() -> None:
    """Start this script again in namespaces of its own, where it has a switch at `SWITCH`."""
    if os.environ.pop(_INSIDE, None) is None:
        if os.geteuid() != 0:
            sys.exit("Making namespaces needs root.")
        os.environ[_INSIDE] = "1"
        os.execvp("unshare", [*_UNSHARE, *sys.orig_argv])
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # as process 1, it would ignore the signal
    _ip("link set lo up")
    _ip("link add switch type bridge")
    _ip(f"address add {SWITCH}/24 dev switch")
    _ip("link set switch up")


@dataclass(frozen=True)
class Node:
    """A running machine."""

    address: str
    process: subprocess.Popen[bytes]

    def tunnelled(self, *command: str) -> list[str]:
        """A command for which 127.0.0.1 is this machine's, as through an SSH tunnel."""
        return ["nsenter", f"--target={self.process.pid}", "--net", *command]

    def runs(self, title: str) -> bool:
        """Whether the machine has a process whose title starts so."""
        if self.process.poll() is not None:
            raise RuntimeError(f"The node at {self.address} has stopped. See its log.")
        for process in psutil.Process(self.process.pid).children(recursive=True):
            with contextlib.suppress(psutil.NoSuchProcess):
                if " ".join(process.cmdline()).startswith(title):
                    return True
        return False

    def kill(self) -> None:
        """As a power cut: the link goes first, so that no peer is told; then every process, and the disk."""
        _ip(f"link delete port{self.address.rpartition('.')[2]}")
        self.process.kill()
        self.process.wait()


def start_node(number: int, command: list[str], log: IO[bytes]) -> Node:
    """Boot a machine at `SUBNET.number`, plug it into the switch, and run a command on it."""
    address = f"{SUBNET}.{number}"
    process = subprocess.Popen(
        [*_UNSHARE, "bash", "-c", _BOOT, "boot", address, str(CHECKOUT), *command],
        stdin=subprocess.PIPE,
        stdout=log,
        stderr=subprocess.PIPE,
        env=os.environ | _NODE_ENVIRONMENT,
    )
    assert process.stdin
    assert process.stderr
    if (said := process.stderr.readline()) != b"unplugged\n":
        raise RuntimeError(f"{address} did not boot: {said.decode()}")
    _ip(f"link add port{number} type veth peer name eth0 netns {process.pid}")
    _ip(f"link set port{number} master switch up")
    process.stdin.write(b"\n")
    process.stdin.close()
    return Node(address, process)
