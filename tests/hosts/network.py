"""Hosts as network namespaces on one bridge, each with a home folder that no other can see."""

import json
import os
import subprocess
import sys
from pathlib import Path

import psutil

from sweep.support import wait_for

SUBNET = "192.0.2"  # reserved for examples; and the namespace has no way out
FAULTS = "bridge faults passing"  # the nftables chain that every packet between hosts goes through


def shell(command):
    return subprocess.run(command, shell=True, check=True, text=True, stdout=subprocess.PIPE).stdout


class Network:
    """It must be made in namespaces of its own, whose end removes all that it has started."""

    def __init__(self, folder):
        assert not any(link.isup for link in psutil.net_if_stats().values()), "not a new namespace"
        self.home, self.logs = folder / "home", folder
        self.home.mkdir()
        shell(
            "ip link set lo up && ip link add switch type bridge && ip link set switch up && "
            f"ip address add {SUBNET}.1/24 dev switch && nft add table bridge faults && "
            f"nft 'add chain {FAULTS} {{ type filter hook forward priority 0; }}'"
        )

    def cut(self, *hosts):
        """In silence: neither side is told."""
        for host in hosts:
            for way in ("iifname", "oifname"):
                shell(f"nft add rule {FAULTS} {way} {host.name} counter drop")

    def lose(self, percent):
        shell(f"nft 'add rule {FAULTS} numgen random mod 100 < {percent} counter drop'")

    def mend(self):
        """Returns the number of packets that were dropped."""
        entries = json.loads(shell(f"nft --json list chain {FAULTS}"))["nftables"]
        shell(f"nft flush chain {FAULTS}")
        terms = [term for entry in entries for term in entry.get("rule", {}).get("expr", ())]
        return sum(term["counter"]["packets"] for term in terms if "counter" in term)


class Host:
    def __init__(self, network, name, address, environment):
        self.name, self.address, self.process = name, address, None
        self._log = network.logs / f"{name}.log"
        holder = subprocess.Popen(["unshare", "--net", "--mount", "--uts", "sleep", "infinity"])
        wait_for(lambda: psutil.Process(holder.pid).name() == "sleep")
        self._enter = ["nsenter", f"--target={holder.pid}", "--net", "--mount", "--uts"]
        self._holder, home = holder, str(network.home)
        shell(
            f"ip link add {name} master switch up type veth peer name eth0 netns {holder.pid} && "
            f"{' '.join(self._enter)} sh -c 'hostname {name} && mount -t tmpfs none {home} && "
            f"ip link set lo up && ip link set eth0 up && ip address add {address}/24 dev eth0'"
        )
        self._enter += ["env", f"--chdir={home}"]
        self._environment = environment | {
            "PATH": os.environ["PATH"],
            "PYTHONPATH": os.pathsep.join(sys.path),
            **dict.fromkeys(("HOME", "TMPDIR", "TVSWEEP_TEST_CONTROL"), home),
        }
        self.home = Path(f"/proc/{holder.pid}/root{home}")  # as the test sees it
        self.order()

    @property
    def is_running(self):
        return self.process is not None and self.process.poll() is None

    def start(self, *command, **environment):
        """Run this host's one program."""
        assert not self.is_running
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [*self._enter, *command],
                env=self._environment | environment,
                stdout=log,
                stderr=subprocess.STDOUT,
            )

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def output(self):
        return self._log.read_text() if self._log.exists() else ""

    def order(self, **script):
        """Tell hooks.py what to do."""
        (self.home / "draft").write_text(json.dumps(script))
        (self.home / "draft").replace(self.home / "script.json")

    def notes(self, name):
        """The lines that hooks.py has left."""
        return path.read_text().splitlines() if (path := self.home / name).exists() else []
