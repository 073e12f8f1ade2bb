"""Machines as network namespaces, joined by a radio link that this process plays.

Nothing leaves them. It needs `ip`, `unshare`, `nsenter` and user namespaces.
"""

import fcntl
import json
import os
import random
import select
import signal
import struct
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

ISOLATED = "unshare --user --map-root-user --net --pid --mount-proc --kill-child"
_CHECKOUT = Path(__file__).parents[1]
_TUNSETIFF, _TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
_SUBNET = "192.0.2"


def isolated(call: str, timeout_s: float) -> dict[str, Any]:
    """Run some Python in a network of its own. Gives the JSON that it prints last, and its log."""
    paths = os.pathsep.join(filter(None, (str(_CHECKOUT), os.environ.get("PYTHONPATH"))))
    own = {name: value for name, value in os.environ.items() if not name.startswith("ROS_")}
    ran = subprocess.run(
        [*ISOLATED.split(), sys.executable, "-c", call],
        env=own | {"PYTHONPATH": paths, "ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET"},
        capture_output=True,
        text=True,
        timeout=timeout_s,
    )
    if ran.returncode:
        raise RuntimeError(f"The machines failed:\n{ran.stderr}")
    return {**json.loads(ran.stdout.splitlines()[-1]), "log": ran.stderr}


class Machine:
    """With one interface, and shared memory of its own, so that no message takes a short cut."""

    def __init__(self, number: int, is_here: bool) -> None:
        self.is_cut, self.bits = False, 0  # both ways
        self.tunnel, name = os.open("/dev/net/tun", os.O_RDWR), f"wifi{number}"
        fcntl.ioctl(
            self.tunnel, _TUNSETIFF, struct.pack("16sH", name.encode(), _TUN_WITHOUT_HEADER)
        )
        self.prefix: list[str] = []
        if not is_here:
            command = ["unshare", "--net", "--mount", "sh", "-c", "echo; exec sleep infinity"]
            holder = subprocess.Popen(command, stdout=subprocess.PIPE)
            assert holder.stdout and holder.stdout.readline()
            self._run(f"ip link set {name} netns {holder.pid}")
            self.prefix = f"nsenter --target {holder.pid} --net --mount".split()
        self._run("mount -t tmpfs shm /dev/shm")
        self._run(f"ip address add {_SUBNET}.{number}/24 dev {name}")
        self._run("ip link set lo up")
        tuning = "echo 3 > /proc/sys/net/ipv4/ipfrag_time"  # as docs/fleet.md advises
        subprocess.run([*self.prefix, "sh", "-c", tuning], check=True)
        self._run(f"ip link set {name} up txqueuelen 5000")

    def _run(self, command: str) -> None:
        subprocess.run([*self.prefix, *command.split()], check=True)

    @contextmanager
    def running(self, arguments: Sequence[str]) -> Iterator["subprocess.Popen[bytes]"]:
        """A Python program, which gets Ctrl-C at the end."""
        process = subprocess.Popen([*self.prefix, sys.executable, *arguments], stdout=sys.stderr)
        try:
            yield process
        finally:
            process.send_signal(signal.SIGINT)
            process.wait()


def network(count: int, delay_s: float = 0.0, loss: float = 0.0) -> list[Machine]:
    """Call it inside `isolated`. This process is on the first. Each IP packet may be lost."""
    machines = [Machine(number, number == 1) for number in range(count, 0, -1)][::-1]
    threading.Thread(target=_relay, args=(machines, delay_s, loss), daemon=True).start()
    return machines


def _relay(machines: list[Machine], delay_s: float, loss: float) -> None:
    senders, dice = {each.tunnel: each for each in machines}, random.Random(0)
    under_way: deque[tuple[float, Machine, bytes]] = deque()
    while True:
        wait_s = max(under_way[0][0] - time.monotonic(), 0) if under_way else None
        for tunnel in select.select(list(senders), [], [], wait_s)[0]:
            sender, packet = senders[tunnel], os.read(tunnel, 65536)
            if sender.is_cut or packet[0] >> 4 != 4:
                continue
            sender.bits += 8 * len(packet)
            is_multicast = packet[16] >= 224
            for number, each in enumerate(machines, 1):
                if (
                    each is not sender
                    and not each.is_cut
                    and (is_multicast or packet[19] == number)
                ):
                    each.bits += 8 * len(packet)
                    if dice.random() >= loss:
                        under_way.append((time.monotonic() + delay_s, each, packet))
        while under_way and under_way[0][0] <= time.monotonic():
            _, receiver, packet = under_way.popleft()
            os.write(receiver.tunnel, packet)
