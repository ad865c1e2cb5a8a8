#!/usr/bin/env python3
"""Runs a store, two gateways, real agents and a load through seeded faults, and judges every request."""

import itertools
import json
import math
import random
import re
import signal
import sqlite3
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from pathlib import Path
from time import monotonic

from agents import CALM, Agents
from cloud import Cloud
from edge import MOODS, Edge
from issuer import Issuer
from link import Link
from oracle import DELIVERY, UNKNOWN, WRONG, Box, Credential, Request, judge
from rig import INGEST, Process, Rig, Site, Store, arguments, is_listening, sha256, wait_until

LEEWAY = 30
MIRROR = '[mirror]\ndatabase = "sqlite:{}"\ninterval = "200ms"\nkeys = "SELECT * FROM keys"\n'
THROTTLE = '[limits.agent]\nper = "credential"\nrate = "900000/s"\noverrides = { throttled = "1/d" }\n'
AGENTS_ROUTE = f'[[routes]]\npath = "{CALM}"\nkeys = {{ scope = "ingest" }}\nspool = true\n'


@contextmanager
def noting(*histories: list[list[float]]) -> Iterator[None]:
    span = [monotonic(), math.inf]
    for history in histories:
        history.append(span)
    yield
    span[1] = monotonic()


class Soak:
    """The first gateway is never restarted, so that a leak would show in it."""

    def __init__(self, rig: Rig, seconds: float, seed: int) -> None:
        self.rig, self.chance = rig, random.Random(seed)
        self.cloud, self.issuer = Cloud(rig, keeps_bodies=True), Issuer(rig.folder())
        vendors_file = rig.folder() / "vendor.db"
        self.vendor = sqlite3.connect(vendors_file, isolation_level=None, check_same_thread=False)
        self.vendor.execute("CREATE TABLE keys (id, tenant, hash, revoked)")
        self.store = Store(rig, settings=MIRROR.format(vendors_file))
        self.link = Link(rig, self.store.port, 0.02)
        self.edge = Edge(rig, self.cloud.url)
        self.uplink, self.cuts = Link(rig, self.edge.port, 0.02, kbit=4000), list[list[float]]()
        self.store.call("PUT", "/tenants/rival", {"status": "active"})
        self.sites, self.boxes = [self.enrol(), self.enrol()], [Box(), Box()]
        self.gateways = [site.start() for site in self.sites]
        self.credentials = self.never_good() + [self.new_key() for _ in range(10)]
        self.throttled = self.new_key(id="throttled").text
        agents_keys = [self.new_key().text for _ in range(3)]
        self.secrets = [self.store.token, *agents_keys]
        self.secrets += [(site.home / "gateway.token").read_text().strip() for site in self.sites]
        time.sleep(2)
        self.agents, self.start = Agents(rig, self.sites[0], agents_keys), monotonic()
        self.end, self.warm = self.start + seconds, self.start + seconds / 4
        self.numbers, self.requests, self.pages = itertools.count(), list[Request](), list[bytes]()
        self.levels = {"gateway": list[tuple[float, int]](), "store": list[tuple[float, int]]()}
        self.faults, self.dead_letters = list[str](), 0

    def enrol(self) -> Site:
        site = Site(self.rig, f"https://localhost:{self.uplink.port}", self.store)
        self.edge.be_trusted_by(site)
        site.edit(f"localhost:{self.store.port}", f"localhost:{self.link.port}")
        site.edit('keys = { scope = "ingest" }', 'keys = { scope = "ingest" }\ntokens = {}')
        site.config.write_text(site.config.read_text() + AGENTS_ROUTE + self.issuer.config + "[log]\naccess = true\n")
        return site

    def new_key(self, **fields: object) -> Credential:
        made = self.store.call("POST", "/settings/api-keys", {"tenant_id": "acme"} | fields)
        return Credential(made["key"], monotonic(), made["id"])

    def mirrored_key(self) -> Credential:
        key_id, text = f"mirrored-{len(self.credentials)}", self.chance.randbytes(20).hex()
        self.vendor.execute("INSERT INTO keys VALUES (?, 'acme', ?, 0)", (key_id, sha256(text)))
        return Credential(text, monotonic(), key_id)

    def never_good(self) -> list[Credential]:
        forged = Issuer(self.rig.folder()).token("forger")
        return [
            Credential(self.new_key(scopes=["agent"]).text, 0, refusals={403}),
            Credential(self.new_key(networks=["10.0.0.0/8"]).text, 0, refusals={403}),
            Credential(self.new_key(tenant_id="rival").text, 0, refusals=UNKNOWN),
            Credential("a-key-that-was-never-issued", 0, refusals=UNKNOWN),
            Credential(forged, 0, refusals=UNKNOWN),
        ]

    def load(self, seed: int) -> None:
        chance, clients = random.Random(seed), [site.client() for site in self.sites]
        last_used = [0.0, 0.0]
        while monotonic() < self.end:
            at, number = chance.randrange(2), next(self.numbers)
            credential = chance.choice(self.credentials[-15:] if chance.random() < 0.8 else self.credentials[:30])
            sent = monotonic()
            if chance.random() < 0.02 or self.boxes[at].was_down(last_used[at], sent):
                clients[at] = self.sites[at].client()
            last_used[at] = sent
            body = b"request-%d;" % number + b" " * chance.randrange(1000)
            status, answer = clients[at].ask("POST", INGEST, credential.text, body)
            self.requests.append(
                Request(number, self.boxes[at], credential, sent, monotonic(), status, b"<html>" in answer)
            )
            if not status:
                time.sleep(0.1)
            time.sleep(0.03)

    def change_records(self) -> None:
        live = [one for one in self.credentials[-15:] if one.id and one.revoking == math.inf]
        for ended in self.chance.sample(live, len(live) // 4):
            # A row that comes and goes between two rounds of the mirror is an unknown key, and not a revoked one.
            time.sleep(max(0, ended.made + DELIVERY - monotonic()))
            ended.revoking = monotonic()
            if ended.is_token:
                self.store.call("POST", "/revoked-tokens", {"jti": ended.id})
            elif ended.id.startswith("mirrored"):
                change = self.chance.choice(["UPDATE keys SET revoked = 1", "DELETE FROM keys"])
                self.vendor.execute(f"{change} WHERE id = ?", (ended.id,))
            else:
                self.store.call("DELETE", f"/settings/api-keys/{ended.id}")
            ended.revoked = monotonic()
        subject, lifetime = f"user-{len(self.credentials)}", self.chance.choice([10, 3600])
        expires = monotonic() + lifetime + LEEWAY
        token = Credential(self.issuer.token(subject, lifetime), monotonic(), subject, expires=expires, is_token=True)
        self.credentials += [token, self.chance.choice([self.new_key, self.mirrored_key])()]

    def interrupt(self, process: Process, *meanwhile: Callable[[], None]) -> None:
        """Makes it refuse connections for a while, or fall silent."""
        is_silent = self.chance.random() < 0.5
        process.child.send_signal(signal.SIGSTOP) if is_silent else process.kill()
        for step in meanwhile:
            step()
        time.sleep(self.chance.uniform(2, 20))
        process.child.send_signal(signal.SIGCONT) if is_silent else process.start()

    def cloud_outage(self) -> None:
        broken = self.chance.choice([self.cloud.process, self.uplink.process])
        with noting(self.cuts):
            self.interrupt(broken, self.chance.choice([self.reload, self.restart]))

    def middlebox(self) -> None:
        with self.edge.in_mood(self.chance.choice(MOODS)):
            time.sleep(self.chance.uniform(2, 15))

    def store_outage(self) -> None:
        with noting(*(box.cut_off for box in self.boxes)):
            self.interrupt(self.link.process, self.change_records, self.restart)

    def vendor_migration(self) -> None:
        time.sleep(DELIVERY)  # The last change is still on its way.
        self.vendor.execute("ALTER TABLE keys RENAME COLUMN hash TO digest")
        time.sleep(self.chance.uniform(2, 10))
        self.vendor.execute("ALTER TABLE keys RENAME COLUMN digest TO hash")

    def central_limit(self) -> None:
        """It must bite on both boxes, through a restart, and then go. The oracle sees that it costs nobody else."""

        def until_throttled(wanted: bool) -> None:
            wait_until(
                lambda: all((site.client().post(self.throttled) == 429) == wanted for site in self.sites), 20, 0.2
            )

        self.store.call("POST", "/limits", {"text": THROTTLE})
        until_throttled(True)
        self.restart()
        until_throttled(True)
        self.store.call("POST", "/limits/rollback")
        until_throttled(False)

    def store_restart(self) -> None:
        with noting(*(box.cut_off for box in self.boxes)):
            self.store.process.kill()
            self.store.process.start()
            wait_until(lambda: self.store.client.ask("GET", "/readyz")[0] == 200)

    def restart(self) -> None:
        with noting(self.boxes[1].down):
            self.gateways[1].child.send_signal(self.chance.choice([signal.SIGKILL, signal.SIGTERM]))
            self.gateways[1].child.wait()
            self.gateways[1].start()
            wait_until(lambda: is_listening(self.sites[1].port))

    def reload(self) -> None:
        for site in self.sites:
            self.rig.run("reload", "-c", site.config)

    def warm_up(self) -> None:
        """The spool's caches and the heap take some twenty outages to reach their size."""
        self.store_restart()
        while monotonic() < self.warm - 60:
            self.faults.append("cloud_outage")
            with noting(self.cuts):
                self.cloud.process.kill()
                self.reload()
                time.sleep(5)
                self.cloud.process.start()
            time.sleep(3)

    def disturb(self) -> None:
        self.warm_up()
        self.store.client.connection.close()  # It has been idle for longer than the store allows.
        # From here on the store is not restarted either, so that a leak would show.
        while monotonic() < self.end - 30:
            faults = [self.cloud_outage, self.store_outage, self.restart, self.reload, self.vendor_migration]
            fault = self.chance.choice([*faults, self.central_limit, *[self.middlebox] * 3])
            self.faults.append(fault.__name__)
            fault()
            for _ in range(self.chance.randrange(2, 8)):
                time.sleep(3)
                self.change_records()

    def watch(self) -> None:
        for tick in itertools.takewhile(lambda _: monotonic() < self.end, itertools.count()):
            self.agents.tick()
            if tick % 25 == 0:
                for site, page in itertools.product(self.sites, ["/", "/status", "/metrics"]):
                    self.pages.append(site.admin_page(page))
                for name, process in {"gateway": self.gateways[0], "store": self.store.process}.items():
                    if monotonic() > self.warm:
                        files = len(list(Path(f"/proc/{process.child.pid}/fd").iterdir()))
                        self.levels[name].append((process.memory_mib("VmRSS"), files))
            time.sleep(0.2)

    def run(self) -> None:
        with ThreadPoolExecutor(10) as pool:
            jobs = [pool.submit(self.disturb), pool.submit(self.watch), *(pool.submit(self.load, n) for n in range(8))]
            wait(jobs, return_when=FIRST_EXCEPTION)
            self.end = min(self.end, monotonic())
        for job in jobs:
            job.result()
        self.agents.stop()
        time.sleep(5)
        for site in self.sites:
            self.dead_letters += self.drain(site)
            self.rig.run("spool", "retry", "--dead", "-c", site.config)
            time.sleep(2)
            self.drain(site)

    def drain(self, site: Site) -> int:
        """Returns the number of dead letters."""
        while (spool := json.loads(site.admin_page("/status"))["spool"])["queued"]:
            if monotonic() > self.end + 300:
                sys.exit("the spool did not drain")
            time.sleep(1)
        return int(spool["dead"])

    def report(self) -> bool:
        arrived = self.cloud.bodies.read_bytes()
        counts = judge(self.requests, Counter(map(int, re.findall(rb"request-(\d+);", arrived))), self.cuts)
        print("faults:", {name: self.faults.count(name) for name in sorted(set(self.faults))})
        print(f"revocations: {sum(one.revoked < math.inf for one in self.credentials)}")
        print(f"{len(self.requests)} requests:", dict(sorted(counts.items())))
        print(f"dead letters, which were retried at the end: {self.dead_letters}")
        agents = self.agents.tally(arrived)
        print("agents (sent, missing):", agents)
        shown = b"".join(self.pages + [process.log.read_bytes() for process in [*self.gateways, self.store.process]])
        leaks = sum(secret[-24:].encode() in shown for secret in self.secrets + [one.text for one in self.credentials])
        print(f"{leaks} secrets in {len(shown) / 1e6:.0f} MB of logs and pages")
        is_level = True
        for name, samples in self.levels.items():
            thirds = [samples[len(samples) * n // 3 : len(samples) * (n + 1) // 3] for n in range(3)]
            # A drain takes memory and leaves idle connections for a while. A leak would raise the floor.
            memory, files = ([min(sample[column] for sample in third) for third in thirds] for column in (0, 1))
            floors, peak = ", ".join(f"{mib:.1f}" for mib in memory), max(samples)[0]
            print(f"{name}, least in each third after the warm-up: {floors} MiB (most {peak:.1f}), {files} open files")
            is_level &= memory[2] <= memory[0] * 1.1 and files[2] <= files[0] + 8
        wrong = sum(counts[verdict] for verdict in WRONG)
        return is_level and not wrong and not leaks and all(sent and not missing for sent, missing in agents.values())


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--minutes", type=float, default=60)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with Rig(options.tollgate) as rig:
        soak = Soak(rig, options.minutes * 60, options.seed)
        soak.run()
        sys.exit(0 if soak.report() else "The soak failed.")


if __name__ == "__main__":
    main()
