#!/usr/bin/env python3
"""Measures durable acknowledgements, the drain over a slow link, and start-up and memory against backlog size."""

import json
import re
import sqlite3
import subprocess
import sys
import time

from cloud import Cloud
from rig import INGEST, Rig, Site, arguments, wait_until


def one_sync_each(rig: Rig, count: int = 2000) -> float:
    """The disk's rate with one synced SQLite commit for each 1 KB request."""
    database = sqlite3.connect(rig.folder() / "bare.db", isolation_level=None)
    database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE bodies (body BLOB)")
    start = time.monotonic()
    for _ in range(count):
        database.execute("INSERT INTO bodies VALUES (randomblob(1024))")
    return count / (time.monotonic() - start)


class Outage:
    """A gateway whose cloud is down, and will come back 100 ms away."""

    def __init__(self, rig: Rig) -> None:
        self.rig, self.cloud = rig, Cloud(rig, delay=0.1)
        self.cloud.process.kill()
        self.site = Site(rig, self.cloud.url)
        self.site.edit('max_size = "1GiB"', 'max_size = "8GiB"')
        # One worker, since the load and the spool's own thread need cores too.
        self.site.edit('state_dir = "state"', 'state_dir = "state"\nworkers = 1')
        self.key = rig.run("keys", "create", "-c", self.site.config)
        self.gateway = self.site.start()

    def fill(self, body_size: int, seconds: int) -> tuple[int, float]:
        """Posts random digits over 64 connections. Returns how many were acknowledged, and how many a second."""
        script = self.site.home / "post.lua"
        script.write_text(f"""
            local digits = {{}}
            for at = 1, 1000000 do digits[at] = math.random(0, 9) end
            digits = table.concat(digits)
            function request()
                local at = math.random(#digits - {body_size})
                return wrk.format("POST", nil, {{ ["X-API-Key"] = "{self.key}" }}, digits:sub(at, at + {body_size - 1}))
            end
        """)
        wrk = ["wrk", "-t1", "-c64", f"-d{seconds}s", "-s", str(script), f"https://127.0.0.1:{self.site.port}{INGEST}"]
        report = subprocess.run(wrk, check=True, capture_output=True, text=True).stdout
        if "Non-2xx" in report:
            sys.exit(f"some requests were refused:\n{report}")
        return int(re.findall(r"(\d+) requests in", report)[0]), float(
            re.findall(r"Requests/sec: +([\d.]+)", report)[0]
        )

    def drain(self) -> float:
        """Restarts the gateway with the cloud back. Returns how many seconds the backlog takes."""
        self.gateway.kill()
        self.cloud.process.start()
        self.gateway = self.site.start()
        oldest = [str(self.rig.tollgate), "spool", "list", "--limit", "1", "--json", "-c", str(self.site.config)]
        return wait_until(
            lambda: not json.loads(subprocess.run(oldest, capture_output=True, check=True).stdout), 900, 0.25
        )


def start_with_a_backlog(rig: Rig, sizes: list[int]) -> None:
    outage, queued = Outage(rig), 0
    for size in sizes:
        while queued < size:
            queued += outage.fill(100, 2 if size - queued < 500_000 else 10)[0]
        while_filling = outage.gateway.memory_mib()
        outage.gateway.kill()
        began = time.monotonic()
        outage.gateway = outage.site.start()
        wait_until(lambda: outage.site.client().post(outage.key) == 202)
        seconds = time.monotonic() - began
        time.sleep(3)
        print(
            f"with {queued} queued, acknowledges {seconds:.2f} s after a kill,",
            f"in {outage.gateway.memory_mib():.1f} MiB; {while_filling:.1f} MiB while they came",
        )


def one_agent(rig: Rig, count: int = 3000) -> float:
    """Acknowledgements a second for one agent in a tight loop."""
    outage = Outage(rig)
    client, began = outage.site.client(), time.monotonic()
    if {client.post(outage.key, b"%0100d" % number) for number in range(count)} != {202}:
        sys.exit("not every request was queued")
    return count / (time.monotonic() - began)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--backlogs", type=int, nargs="*", default=[1_000_000, 10_000_000], metavar="READINGS")
    options = parser.parse_args()
    with Rig(options.tollgate) as rig:
        bare, outage = one_sync_each(rig), Outage(rig)
        count, rate = outage.fill(1024, 3)
        print(f"acknowledged {rate:.0f}/s, {rate / bare:.1f} times the disk's {bare:.0f} syncs/s")
        print(f"drained {count / outage.drain():.0f}/s at 100 ms a round trip")
        print(f"acknowledged one agent {one_agent(rig):.0f}/s")
        start_with_a_backlog(rig, options.backlogs)


if __name__ == "__main__":
    main()
