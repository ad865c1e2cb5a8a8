#!/usr/bin/env python3
"""Drains a backlog through nginx over a thin uplink, in a network namespace of its own. Needs root and iproute2."""

import json
import random
import subprocess
import sys
import time
from collections import Counter

from cloud import Cloud
from edge import Edge
from rig import (
    Rig,
    Site,
    arguments,
    enter_own_network,
    is_listening,
    percentile,
    wait_until,
)


def narrow(port: int, kbit: int) -> None:
    """Shapes what goes to the port. Like a modem, the link buffers half a second and drops the rest."""
    for line in (
        "qdisc add dev lo root handle 1: htb",
        f"class add dev lo parent 1: classid 1:10 htb rate {kbit}kbit quantum 1600",
        f"qdisc add dev lo parent 1:10 bfifo limit {kbit * 1000 // 16}",
        f"filter add dev lo parent 1: protocol ip u32 match ip dport {port} 0xffff classid 1:10",
    ):
        subprocess.run(["tc", *line.split()], check=True)


def batch(number: int, size: int) -> bytes:
    """About `size` bytes of readings, as an agent writes them."""
    chance = random.Random(number)
    readings = [
        {
            "machine_identifier": f"press-{number}",
            "timestamp": f"2027-01-31T14:{at // 60 % 60:02}:{at % 60:02}Z",
            "metric_name": chance.choice(["temperature", "vibration", "pressure"]),
            "value": round(chance.gauss(60, 9), 2),
        }
        for at in range(size // 119)
    ]
    return json.dumps({"readings": readings}).encode()


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--kbit", type=int, default=256)
    parser.add_argument("--size", type=int, default=14_000, help="of each body, in bytes")
    parser.add_argument("--seconds", type=int, default=60, help="how long the backlog would take at the link's rate")
    parser.add_argument("--protocol", default="http2", choices=["http1", "http2"])
    parser.add_argument("--compress", default="none", choices=["none", "gzip"])
    options = parser.parse_args()
    enter_own_network()

    with Rig(options.tollgate) as rig:
        cloud = Cloud(rig, delay=0.05, keeps_bodies=True)
        edge = Edge(rig, cloud.url)
        edge.process.kill()
        narrow(edge.port, options.kbit)
        site = Site(rig, f"https://127.0.0.1:{edge.port}")
        edge.be_trusted_by(site)
        site.edit('timeout = "30s"', f'protocol = "{options.protocol}"\ncompress = "{options.compress}"')
        keys = [rig.run("keys", "create", "-c", site.config) for _ in range(10)]
        site.start()
        rate, agent = options.kbit * 125, site.client()
        bodies = [batch(number, options.size) for number in range(options.seconds * rate // options.size)]
        if {agent.post(keys[number % 10], body) for number, body in enumerate(bodies)} != {202}:
            sys.exit("not every request was queued")

        edge.process.start()
        wait_until(lambda: is_listening(edge.port))
        began, heartbeats, failed = time.time(), list[float](), 0
        while json.loads(site.admin_page("/status"))["spool"]["queued"]:
            if time.time() > began + 5 * options.seconds:
                break
            sent = time.monotonic()
            failed += agent.ask("GET", "/api/v1/agent/heartbeat", keys[0])[0] != 207
            heartbeats.append(time.monotonic() - sent)
            time.sleep(1)
        seconds = cloud.bodies.stat().st_mtime - began

        copies = Counter(cloud.bodies.read_bytes().splitlines())
        stored = [body for body in bodies if copies[body]]
        duplicates = sum(copies[body] - 1 for body in stored)
        print(
            f"{len(stored)} of {len(bodies)} stored, {duplicates} duplicates,",
            f"goodput {sum(map(len, stored)) / rate / seconds:.2f};",
            f"{failed} of {len(heartbeats)} heartbeats failed, p95 {percentile(heartbeats, 0.95):.2f} s",
        )
        sys.exit(len(stored) < len(bodies) or duplicates > 0 or failed > 0)


if __name__ == "__main__":
    main()
