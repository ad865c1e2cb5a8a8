#!/usr/bin/env python3
"""Floods a gateway and a store that have one core and 128 MiB, while a good client keeps calling. Needs root."""

import json
import os
import re
import socket
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import rogue
from cloud import Cloud
from issuer import Issuer
from rig import INGEST, Client, Process, Rig, Site, Store, arguments, trust

MEMORY_CAP, FILE_LIMIT = 128 << 20, 1024
AGENT, ELSEWHERE = "127.0.0.1", "127.0.0.2"
READING = json.dumps({"readings": [{"value": n} for n in range(70)]}).encode()


def advised_limits() -> str:
    """Taken from the manual, so that the trial and the advice cannot drift apart."""
    manual = (Path(__file__).parent.parent / "docs/resilience.md").read_text()
    return str(re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)[0])


class Cage:
    """A control group with a memory cap, in either version of cgroups."""

    def __init__(self, rig: Rig) -> None:
        root = Path("/sys/fs/cgroup")
        is_v1 = (root / "memory").is_dir()
        own = re.findall(r":memory:/(.*)", Path("/proc/self/cgroup").read_text())
        self.group = (root / "memory" / own[0] if is_v1 else root) / f"tollgate-flood-{os.getpid()}"
        self.group.mkdir()
        rig.callback(self.group.rmdir)
        (self.group / ("memory.limit_in_bytes" if is_v1 else "memory.max")).write_text(str(MEMORY_CAP))
        enter = f'echo $$ > {self.group}/cgroup.procs && ulimit -n {FILE_LIMIT} && exec taskset -c 0 "$@"'
        self.wrapper = ["sh", "-c", enter, "sh"]


@dataclass
class Victim:
    name: str
    process: Process
    port: int
    ca_file: Path
    target: str
    download: str
    rogues_token: str
    good_call: Callable[[Client], bool]


def gateway(rig: Rig, cage: Cage) -> Victim:
    site = Site(rig, Cloud(rig).url)
    issuer = Issuer(site.home)
    site.config.write_text(site.config.read_text() + issuer.config + advised_limits())
    good, bad = (rig.run("keys", "create", "--scopes", "ingest,read:sensors", "-c", site.config) for _ in range(2))
    process, download = site.start(*cage.wrapper), "GET /api/v1/sensor-data/large"

    def call(client: Client) -> bool:
        return client.post(good, READING) == 207

    return Victim("gateway", process, site.port, site.ca_file, f"POST {INGEST}", download, bad, call)


def store(rig: Rig, cage: Cage) -> Victim:
    served = Store(rig, settings=advised_limits(), wrapper=cage.wrapper)
    good, bad = (served.call("POST", "/gateways", {"name": name, "tenants": ["acme"]})["token"] for name in "ab")
    target, download = "POST /api/v1/feed/usage", "GET /api/v1/openapi.json"

    def call(client: Client) -> bool:
        return client.ask("GET", "/api/v1/feed", good)[0] == 200

    return Victim("store", served.process, served.port, served.ca_file, target, download, bad, call)


def floods(ways: list[str]) -> Iterator[tuple[str, str, bool]]:
    """Each way, from where, and whether the rogue has a valid credential."""
    for way in ways:
        for source in (ELSEWHERE, AGENT):
            for is_enrolled in (False, True) if rogue.WAYS[way] in rogue.WITH_CREDENTIAL else (False,):
                yield way, source, is_enrolled


def call_as_small_device(victim: Victim, attacker: subprocess.Popen[str]) -> Counter[bool]:
    """Such a device connects, and then needs a while to make the keys for its handshake."""
    outcomes = Counter[bool]()
    while attacker.poll() is None:
        client = Client(victim.port, victim.ca_file, timeout=10)
        try:
            line = socket.create_connection((AGENT, victim.port), timeout=10)
            time.sleep(0.2)
            client.connection.sock = trust(victim.ca_file).wrap_socket(line, server_hostname=AGENT)
            outcomes[victim.good_call(client)] += 1
        except OSError:
            outcomes[False] += 1
    return outcomes


def endure(victim: Victim, way: str, source: str, is_enrolled: bool, seconds: int) -> tuple[Counter[bool], float]:
    """The good client calls on a kept-alive connection and on a new one, in turn. A small device calls too."""
    where = [str(victim.port), str(seconds), source, str(victim.ca_file), victim.target, victim.download]
    kept, outcomes, slowest = Client(victim.port, victim.ca_file, timeout=10), Counter[bool](), 0.0
    outcomes[victim.good_call(kept)] += 1
    command = ["taskset", "-c", "1", sys.executable, rogue.__file__, way, *where]
    with (
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as attacker,
        ThreadPoolExecutor() as threads,
    ):
        print(victim.rogues_token if is_enrolled else "a-wrong-key", file=attacker.stdin, flush=True)
        device = threads.submit(call_as_small_device, victim, attacker)
        while attacker.poll() is None:
            for client in (kept, Client(victim.port, victim.ca_file, timeout=10)):
                start = time.monotonic()
                outcomes[victim.good_call(client)] += 1
                slowest = max(slowest, time.monotonic() - start)
            time.sleep(0.02)
        outcomes += device.result()
        opened = int(attacker.communicate()[0] or 0)
    if not opened:
        sys.exit(f"the flood {way} opened no connection")
    if victim.process.child.poll() is not None:
        sys.exit(f"the {victim.name} died under {way}:\n{victim.process.log.read_text()[-2000:]}")
    print(
        f"{victim.name:8}{way:21}{'same address' if source == AGENT else 'elsewhere':14}"
        f"{'enrolled' if is_enrolled else 'stranger':9}{opened:6} connections; {outcomes[False]:3} of "
        f"{outcomes.total():3} calls failed, slowest {slowest:4.2f} s; peak {victim.process.memory_mib():3.0f} MiB",
        flush=True,
    )
    return outcomes, slowest


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--ways", nargs="*", choices=rogue.WAYS, default=list(rogue.WAYS))
    parser.add_argument("--victims", nargs="*", choices=["gateway", "store"], default=["gateway", "store"])
    parser.add_argument("--seconds", type=int, default=3, help="for each flood")
    options, failed = parser.parse_args(), 0
    for name in options.victims:
        with Rig(options.tollgate) as rig:
            victim = {"gateway": gateway, "store": store}[name](rig, Cage(rig))
            results = [endure(victim, *flood, options.seconds) for flood in floods(options.ways)]
            outcomes = sum((outcomes for outcomes, _ in results), Counter[bool]())
            print(
                f"{name}: {len(results)} floods, {outcomes[False]} of {outcomes.total()} calls failed, "
                f"slowest {max(slowest for _, slowest in results):.2f} s, peak {victim.process.memory_mib():.0f} MiB"
            )
            failed += outcomes[False]
    sys.exit(1 if failed else 0)


if __name__ == "__main__":
    main()
