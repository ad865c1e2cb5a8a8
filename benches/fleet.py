#!/usr/bin/env python3
"""Measures how long a revocation takes to reach its box, in a large fleet that keeps reporting to a store on PostgreSQL."""

import asyncio
import json
import random
import re
import time
from collections import Counter
from datetime import UTC, datetime
from typing import Any

from link import Link
from postgres import Postgres
from rig import Rig, Store, arguments, percentile, sha256, trust

BUSY_KEYS = 20
# Each simulated box holds two connections, and all come from one address.
SETTINGS = "[input]\nmax_connections = 20000\nmax_connections_per_address = 20000\n"


class Connection:
    def __init__(self, streams: tuple[asyncio.StreamReader, asyncio.StreamWriter], token: str) -> None:
        self.reader, self.writer = streams
        self.token = token

    @classmethod
    async def open(cls, store: Store, token: str) -> "Connection":
        return cls(await asyncio.open_connection("127.0.0.1", store.port, ssl=trust(store.ca_file)), token)

    async def ask(self, method: str, path: str, body: object = None) -> tuple[int, Any]:
        text = json.dumps(body) if body else ""
        head = f"{method} /api/v1{path} HTTP/1.1\r\nHost: store\r\nAuthorization: Bearer {self.token}\r\n"
        self.writer.write(f"{head}Content-Length: {len(text)}\r\n\r\n{text}".encode())
        answer = await self.reader.readuntil(b"\r\n\r\n")
        length = int((re.findall(rb"Content-Length: (\d+)", answer) or [0])[0])
        return int(answer.split()[1]), json.loads(await self.reader.readexactly(length) or "null")


class Box:
    """Polls and reports as a real one does, for a tenant of its own."""

    def __init__(self, store: Store, number: int) -> None:
        self.store, self.number = store, number
        self.token = store.call("POST", "/gateways", {"name": f"box-{number}", "tenants": [f"t{number}"]})["token"]
        self.told = asyncio.Event()

    async def follow(self) -> None:
        connection, cursor = await Connection.open(self.store, self.token), ""
        while True:
            _, page = await connection.ask("GET", f"/feed?cursor={cursor}&wait=90")
            cursor = page["cursor"]
            if page["keys"] and not page["more"]:
                self.told.set()

    async def report(self, interval: float, answers: Counter[int]) -> None:
        await asyncio.sleep(random.uniform(0, interval))
        connection = await Connection.open(self.store, self.token)
        while True:
            used = {f"k{self.number}-{key}": datetime.now(UTC).isoformat() for key in range(BUSY_KEYS)}
            answers[(await connection.ask("POST", "/feed/usage", {"last_used": used}))[0]] += 1
            report = {"version": "1", "faults": ["The link is down."], "backlog": {"count": int(time.time())}}
            answers[(await connection.ask("POST", "/feed/report", report))[0]] += 1
            await asyncio.sleep(interval)


async def revocations(store: Store, size: int, rounds: int, interval: float) -> None:
    boxes, answers = [Box(store, number) for number in range(size)], Counter[int]()
    tasks, first_syncs = [], []
    for box in boxes:
        start = time.monotonic()
        tasks.append(asyncio.create_task(box.follow()))
        await box.told.wait()
        first_syncs.append((time.monotonic() - start) * 1000)
    print(f"one tenant's first sync: median {percentile(first_syncs, 0.5):.0f} ms")
    tasks += [asyncio.create_task(box.report(interval, answers)) for box in boxes]
    await asyncio.sleep(interval)

    operator, times = await Connection.open(store, store.token), []
    for box in random.sample(boxes, min(rounds, size)):
        await asyncio.sleep(random.uniform(0, 0.2))
        box.told.clear()
        start = time.monotonic()
        await operator.ask("DELETE", f"/settings/api-keys/k{box.number}-0")
        await asyncio.wait_for(box.told.wait(), 60)
        times.append((time.monotonic() - start) * 1000)
    print(
        f"revocations: median {percentile(times, 0.5):.0f} ms, p99 {percentile(times, 0.99):.0f} ms, slowest {max(times):.0f} ms"
    )
    print(f"reports by status: {dict(answers)}; boxes that failed: {sum(task.done() for task in tasks)}")
    start = time.monotonic()
    _, listed = await operator.ask("GET", "/gateways?limit=1000")
    states = Counter(box["state"] for box in listed["items"])
    print(f"listing {len(listed['items'])} boxes: {(time.monotonic() - start) * 1000:.0f} ms, {dict(states)}")
    print(f"the store's peak memory: {store.process.memory_mib():.0f} MiB")
    for task in tasks:
        task.cancel()


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--boxes", type=int, default=5000)
    parser.add_argument("--keys", type=int, default=300_000)
    parser.add_argument("--rounds", type=int, default=300)
    parser.add_argument("--interval", type=float, default=30, help="seconds between a box's reports")
    options = parser.parse_args()
    random.seed(1)
    with Rig(options.tollgate) as rig:
        cluster = Postgres(rig)
        store = Store(rig, cluster.url(Link(rig, cluster.port, round_trip=0.001).port), SETTINGS)
        ids = [(box, f"k{box}-{key}") for key in range(options.keys // options.boxes) for box in range(options.boxes)]
        rows = rig.folder() / "keys.csv"
        rows.write_text("id,tenant,sha256\n" + "".join(f"{key},t{box},{sha256(key)}\n" for box, key in ids))
        rig.run("keys", "import", rows, "--create-tenants", *store.flags)
        store.restart()

        rows.write_text(f"id,tenant,sha256\none-more,t0,{sha256('one-more')}\n")
        start = time.monotonic()
        rig.run("keys", "import", rows, *store.flags)
        print(f"a one-row import: {time.monotonic() - start:.2f} s, peak memory {store.process.memory_mib():.0f} MiB")
        asyncio.run(revocations(store, options.boxes, options.rounds, options.interval))


if __name__ == "__main__":
    main()
