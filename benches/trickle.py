#!/usr/bin/env python3
"""Counts the bytes that a small reading costs on disk, on flash and on the uplink. Needs root, iproute2 and nginx."""

import json
import random
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import count

from cloud import Cloud
from edge import Edge
from rig import Rig, Site, arguments, enter_own_network, wait_until

AGENTS = 50


def point(agent: int, second: int) -> bytes:
    """A line for InfluxDB of about 100 bytes."""
    chance = random.Random(f"{agent} {second}")
    fields = f"celsius={chance.gauss(70, 3):.2f},bar={chance.gauss(180, 6):.1f},amperes={chance.gauss(31, 2):.2f}"
    taken_at = 1_800_000_000_000 + 1000 * second + chance.randrange(50)
    return f"hydraulics,press=HP-{agent:03},hall=H{agent % 3},plant=north {fields} {taken_at}".encode()


class Uplink:
    """Counts the IP bytes to and from a port."""

    def __init__(self, port: int) -> None:
        self.tc("qdisc add dev lo root handle 1: htb")
        self.tc("class add dev lo parent 1: classid 1:2 htb rate 10gbit quantum 1600")
        self.tc("qdisc add dev lo parent 1:2 handle 20: pfifo limit 100000")
        for end in ("sport", "dport"):
            self.tc(f"filter add dev lo parent 1: protocol ip u32 match ip {end} {port} 0xffff classid 1:2")

    @staticmethod
    def tc(words: str) -> bytes:
        return subprocess.run(["tc", *words.split()], check=True, capture_output=True).stdout

    def total(self) -> int:
        queue = next(one for one in json.loads(self.tc("-s -j qdisc show dev lo")) if one["handle"] == "20:")
        ethernet_header = 14
        return int(queue["bytes"] - ethernet_header * queue["packets"])


class Plant:
    def __init__(self, rig: Rig, site: Site) -> None:
        self.keys = [rig.run("keys", "create", "-c", site.config) for _ in range(AGENTS)]
        self.site, self.seconds, self.sent = site, count(), list[bytes]()

    def post(self, each: int, pause: float) -> int:
        """Every agent posts `each` readings, `pause` seconds apart. Returns how many that is."""
        seconds, began = [next(self.seconds) for _ in range(each)], time.monotonic()

        def agent(number: int) -> None:
            client = self.site.client()
            for turn, second in enumerate(seconds):
                time.sleep(max(0, began + pause * (turn + number / AGENTS) - time.monotonic()))
                self.sent.append(body := point(number, second))
                if (status := client.post(self.keys[number], body)) not in (202, 207):
                    sys.exit(f"an agent got {status}")

        with ThreadPoolExecutor(AGENTS) as pool:
            list(pool.map(agent, range(AGENTS)))
        return each * AGENTS

    def disk(self) -> int:
        return sum(512 * file.stat().st_blocks for file in (self.site.home / "state").glob("spool*"))

    def wait_until_drained(self) -> float:
        return wait_until(lambda: not json.loads(self.site.admin_page("/status"))["spool"]["queued"], 900, 0.05)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--hold", help='such as "30s"')
    parser.add_argument("--backlog", type=int, default=200_000, help="readings")
    parser.add_argument("--seconds", type=int, default=60, help="of each phase at one reading a second")
    options = parser.parse_args()
    enter_own_network()

    with Rig(options.tollgate) as rig:
        cloud = Cloud(rig, delay=0.1, keeps_bodies=True)
        edge = Edge(rig, cloud.url)
        edge.process.kill()
        uplink, site = Uplink(edge.port), Site(rig, f"https://127.0.0.1:{edge.port}")
        edge.be_trusted_by(site)
        site.edit('timeout = "30s"', 'compress = "gzip"')
        hold = f', hold = "{options.hold}"' if options.hold else ""
        site.edit("spool = true", f'spool = {{ ordered = true, merge = "influx"{hold} }}')
        plant, gateway = Plant(rig, site), site.start()

        before = gateway.written_bytes()
        paced = plant.post(options.seconds, 1)
        print(f"written to flash in an outage: {(gateway.written_bytes() - before) / paced:.0f} B")
        backlog = paced + plant.post(options.backlog // AGENTS - options.seconds, 0)
        print(f"on disk, with the spool's log and reserve: {plant.disk() / backlog:.0f} B")

        edge.process.start()
        before = uplink.total()
        wait_until(lambda: cloud.bodies.stat().st_size > 0)
        rate = backlog / plant.wait_until_drained()
        print(f"on the wire in the drain: {(uplink.total() - before) / backlog:.1f} B, at {rate:.0f} readings a second")

        time.sleep(2)  # the emptied file is being replaced
        before, written = uplink.total(), gateway.written_bytes()
        live = plant.post(options.seconds, 1)
        plant.wait_until_drained()
        print(f"on the wire with the link up: {(uplink.total() - before) / live:.0f} B")
        print(f"written to flash with the link up: {(gateway.written_bytes() - written) / live:.0f} B")

        # The stand-in keeps a body's lines side by side, and each of these has three words.
        words = cloud.bodies.read_bytes().split()
        stored = Counter(b" ".join(words[at : at + 3]) for at in range(0, len(words), 3))
        sys.exit("readings are missing or doubled" if stored != Counter(plant.sent) else 0)


if __name__ == "__main__":
    main()
