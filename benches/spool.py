#!/usr/bin/env python3
"""Measures durable acknowledgements, the drain over a slow link, memory against backlog size, and disk cost."""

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
        """Posts over 64 connections. Returns how many were acknowledged, and how many a second."""
        script = self.site.home / "post.lua"
        script.write_text(
            f'wrk.method = "POST"; wrk.body = string.rep("x", {body_size}); wrk.headers["X-API-Key"] = "{self.key}"'
        )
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


def cost_of_a_request(rig: Rig, body_size: int, count: int = 2000) -> None:
    """Requests come one at a time, as on a real line, so no two share a sync."""
    outage = Outage(rig)
    client = outage.site.client()
    for _ in range(count):
        client.post(outage.key, bytes(body_size))
    written = outage.gateway.written_bytes()
    counted = json.loads(outage.site.admin_page("/status"))["spool"]["bytes"]
    outage.gateway.child.terminate()
    outage.gateway.child.wait()
    kept = (outage.site.home / "state/spool.db").stat().st_size
    outage.drain()
    written += outage.gateway.written_bytes()
    print(
        f"a body of {body_size} B counts as {counted // count} B, takes {kept // count} B, writes {written // count} B"
    )


def main() -> None:
    options = arguments(__doc__).parse_args()
    with Rig(options.tollgate) as rig:
        bare, outage = one_sync_each(rig), Outage(rig)
        count, rate = outage.fill(1024, 3)
        print(f"acknowledged {rate:.0f}/s, {rate / bare:.1f} times the disk's {bare:.0f} syncs/s")
        print(f"drained {count / outage.drain():.0f}/s at 100 ms a round trip")
        for body_size in (200, 14_000):
            cost_of_a_request(rig, body_size)
        for megabytes in (100, 1000):
            outage = Outage(rig)
            outage.fill(14_000, 1)  # the first queued request makes the file
            while (size := (outage.site.home / "state/spool.db").stat().st_size) < megabytes * 1e6:
                outage.fill(14_000, 1)
            outage.drain()
            print(f"replayed {size / 1e6:.0f} MB in {outage.gateway.memory_mib():.1f} MiB at the peak")


if __name__ == "__main__":
    main()
