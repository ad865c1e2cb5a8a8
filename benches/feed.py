#!/usr/bin/env python3
"""Measures how fast changes reach gateways, and what a large replica costs."""

import asyncio
import json
import re
import ssl
import time

from cloud import Cloud
from rig import Rig, Site, Store, arguments, percentile, sha256, wait_until


def revocation(rig: Rig, store: Store, rounds: int = 300) -> None:
    site = Site(rig, Cloud(rig).url, store)
    gateway, agent = site.start(), site.client()

    def one_round() -> float:
        key_id, key = store.new_key()
        wait_until(lambda: agent.post(key) == 207, pause=0.001)
        start = time.monotonic()
        store.call("DELETE", f"/settings/api-keys/{key_id}")
        wait_until(lambda: agent.post(key) == 401, pause=0.001)
        return (time.monotonic() - start) * 1000

    times = [one_round() for _ in range(rounds)]
    gateway.kill()
    print(f"revoke to first 401: median {percentile(times, 0.5):.0f} ms, p99 {percentile(times, 0.99):.0f} ms")


def limits_and_faults(rig: Rig, store: Store) -> None:
    cloud = Cloud(rig)
    site, key = Site(rig, cloud.url, store), store.new_key()[1]
    gateway, agent = site.start(), site.client()
    box = f"/gateways/{max(store.call('GET', '/gateways')['items'], key=lambda box: box['created_at'])['id']}"
    pushes, faults = [], []
    for _ in range(20):
        wait_until(lambda: agent.post(key) == 207)
        start = time.monotonic()
        store.call("POST", "/limits", {"text": 'limits.agent = { per = "credential", rate = "1/d" }'})
        wait_until(lambda: agent.post(key) == 429, pause=0.001)
        pushes.append((time.monotonic() - start) * 1000)
        store.call("POST", "/limits/rollback")
    for _ in range(3):
        wait_until(lambda: agent.post(key) == 207 and store.call("GET", box)["state"] == "ok", pause=0.1)
        cloud.process.kill()
        agent.post(key)
        faults.append(wait_until(lambda: store.call("GET", box)["state"] == "fault", pause=0.1))
        cloud.process.start()
    gateway.kill()
    print(f"push to first 429: slowest {max(pushes):.0f} ms; a fault at the store: slowest {max(faults):.1f} s")


async def fleet(store: Store, size: int = 1000, rounds: int = 5) -> None:
    """Each simulated gateway has its own token and TLS connection, and polls as a real one does."""
    trust = ssl.create_default_context(cafile=store.ca_file)
    told: asyncio.Queue[None] = asyncio.Queue()

    async def gateway(token: str) -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", store.port, ssl=trust)
        cursor = ""
        while True:
            target = f"/api/v1/feed?cursor={cursor}&wait=90"
            writer.write(f"GET {target} HTTP/1.1\r\nHost: store\r\nAuthorization: Bearer {token}\r\n\r\n".encode())
            length = re.findall(rb"Content-Length: (\d+)", await reader.readuntil(b"\r\n\r\n"))[0]
            page = json.loads(await reader.readexactly(int(length)))
            cursor = page["cursor"]
            if page["keys"] and not page["more"]:
                told.put_nowait(None)

    async def everyone_is_told() -> None:
        for _ in range(size):
            await asyncio.wait_for(told.get(), 60)

    key_ids = [store.new_key()[0] for _ in range(rounds)]
    tokens = [store.call("POST", "/gateways", {"name": f"box-{n}", "tenants": ["acme"]})["token"] for n in range(size)]
    gateways = [asyncio.create_task(gateway(token)) for token in tokens]
    await everyone_is_told()
    times = []
    for key_id in key_ids:
        await asyncio.sleep(2)
        start = time.monotonic()
        store.call("DELETE", f"/settings/api-keys/{key_id}")
        await everyone_is_told()
        times.append((time.monotonic() - start) * 1000)
    for task in gateways:
        task.cancel()
    print(f"{size} gateways all told: slowest of {rounds} rounds {max(times):.0f} ms")


def replica(rig: Rig, count: int) -> None:
    store, rows = Store(rig), rig.folder() / "keys.csv"
    rows.write_text(
        "id,name,sha256\n" + "".join(f"key-{n:016x},Sensor {n},{sha256(f'secret-{n}')}\n" for n in range(count))
    )
    rig.run("keys", "import", rows, *store.flags)
    site = Site(rig, Cloud(rig).url, store)

    def until_served() -> str:
        start, gateway, agent = time.monotonic(), site.start(), site.client()
        wait_until(lambda: agent.post(f"secret-{count - 1}") == 207, pause=0.02)
        result = f"{time.monotonic() - start:.2f} s, peak {gateway.memory_mib():.0f} MiB"
        time.sleep(count / 100_000)
        gateway.kill()
        return result

    print(f"{count} keys: first sync {until_served()}")
    store.process.kill()
    print(f"{count} keys: offline start {until_served()}")


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--database", default="sqlite:store.db", help="an empty database for the first figures")
    parser.add_argument("--keys", type=int, nargs="*", default=[100_000, 1_000_000])
    options = parser.parse_args()
    with Rig(options.tollgate) as rig:
        store = Store(rig, options.database)
        revocation(rig, store)
        limits_and_faults(rig, store)
        asyncio.run(fleet(store))
        store.process.kill()
        for count in options.keys:
            replica(rig, count)


if __name__ == "__main__":
    main()
