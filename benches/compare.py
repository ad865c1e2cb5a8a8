#!/usr/bin/env python3
"""Measures Tollgate beside nginx, HAProxy and Envoy, and prints the tables of docs/performance.md."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import chart
from proxies import KEYS, LOAD_CORE, Field, Proxy, Setup, key
from rig import INGEST, Client, Rig, arguments, percentile

NAMES = ["Tollgate", "nginx", "HAProxy", "Envoy"]
Headers = Callable[[Field, int], list[str]]
Figures = dict[str, float]


def keys(count: int, first: int = 0) -> Headers:
    return lambda _field, _round: [f"X-API-Key: {key(first + n)}" for n in range(count)]


def tokens(count: int, are_new: bool) -> Headers:
    return lambda field, round_: [
        f"Authorization: Bearer {field.issuer.token(f'user-{round_ * are_new}-{n}')}" for n in range(count)
    ]


class Workload(NamedTuple):
    title: str
    headers: Headers
    setup: Setup = Setup()
    body_size: int = 1000
    connections: int = 64
    mode: str = ""
    is_refused: bool = False
    # In a run of its own, since pacing the start costs wrk some speed throughout.
    times_tail: bool = False


WORKLOADS = {
    "plant": Workload("A plant: 200 agents, 1 KB a second each", keys(200), connections=200, mode="paced"),
    "key": Workload("API key, 1 KB", keys(KEYS), times_tail=True),
    "batch": Workload("API key, 14 KB", keys(KEYS), body_size=14_000),
    "large": Workload("API key, 10 MB", keys(4), Setup(streams_bodies=True), body_size=10_000_000, connections=4),
    "jwt": Workload("JWT seen before", tokens(1000, False), Setup(tokens=True)),
    "new-jwt": Workload("JWT never seen", tokens(4000, True), Setup(tokens=True), mode="once"),
    "connect": Workload("New TLS connection", keys(KEYS), mode="close"),
    "reject": Workload("Wrong key", keys(KEYS, first=KEYS), is_refused=True),
    "workers": Workload("Two workers", keys(KEYS), Setup(workers=2)),
    "far": Workload("Cloud 100 ms away", keys(KEYS), Setup(round_trip=0.1), times_tail=True),
    "many-keys": Workload("100,000 keys on file", keys(KEYS), Setup(keys=100_000)),
    "spool": Workload("`spool = true`, link up", keys(KEYS), Setup(spool=True)),
}


def one_run(proxy: Proxy, workload: Workload, headers: Path, seconds: int) -> tuple[float, float]:
    """Returns microseconds of CPU for each request, and the 99th percentile in milliseconds."""
    script, url = Path(__file__).parent / "peers/post.lua", f"https://127.0.0.1:{proxy.port}{INGEST}"
    wrk = ["wrk", "-t1", f"-c{workload.connections}", f"-d{seconds}", "--timeout=30", f"-s{script}", url, "--"]
    before = proxy.process.cpu_seconds()
    report = subprocess.check_output([*LOAD_CORE, *wrk, str(headers), str(workload.body_size), workload.mode])
    spent = proxy.process.cpu_seconds() - before
    answered, refused, faults, p99 = map(int, report.splitlines()[-1].split())
    if faults or not answered or refused != answered * workload.is_refused:
        sys.exit(f"{proxy.name} gave {answered} answers, {refused} of them refusals, with {faults} faults")
    return spent / answered * 1e6, p99 / 1000


def paced_run(proxy: Proxy, field: Field, workload: Workload, seconds: int) -> tuple[float, float]:
    """The same for agents on kept connections, each of which posts once a second."""
    agents = [(Client(proxy.port, field.ca_file), key(number)) for number in range(workload.connections)]
    for agent in agents:
        post(*agent)
    before, start, times = proxy.process.cpu_seconds(), time.monotonic(), []
    for turn, agent in enumerate(agents * seconds):
        time.sleep(max(0, start + turn / len(agents) - time.monotonic()))
        times.append(post(*agent))
    return (proxy.process.cpu_seconds() - before) / len(times) * 1e6, percentile(times, 0.99)


def under_load(field: Field, workload: Workload, rounds: int, seconds: int) -> list[Figures]:
    """CPU, latency and peak memory, each proxy on whichever protocol to the cloud costs it less CPU."""
    proxies, headers = field.start(workload.setup), field.home / "headers"
    runs: list[list[tuple[float, float]]] = [[] for _ in proxies]
    for round_ in range(rounds + 1):
        headers.write_text("\n".join(workload.headers(field, round_)))
        for proxy, own in zip(proxies, runs):
            length = seconds if round_ else 1
            if workload.mode == "paced":
                own.append(paced_run(proxy, field, workload, length))
                continue
            cpu, p99 = one_run(proxy, workload, headers, length)
            if workload.times_tail:
                _, p99 = one_run(proxy, workload._replace(mode="settled"), headers, length)
            own.append((cpu, p99))
    best: dict[str, tuple[float, ...]] = {}
    for proxy, (_warm_up, *own) in zip(proxies, runs):
        figures = (*map(statistics.median, zip(*own)), proxy.process.memory_mib())
        best[proxy.name] = min(figures, best.get(proxy.name, figures))
        proxy.process.kill()
    return [{name: figures[column] for name, figures in best.items()} for column in range(3)]


def post(client: Client, own_key: str = key(0)) -> float:
    """Returns how many milliseconds it took."""
    start = time.monotonic()
    if client.post(own_key, bytes(1000)) != 207:
        sys.exit("a good request was not answered with 207")
    return (time.monotonic() - start) * 1000


def wake_up_rates(proxies: list[Proxy], seconds: int) -> list[float]:
    """A thread's count goes when the thread ends, so this keeps looking."""
    latest = [proxy.process.wake_ups() for proxy in proxies]
    before = [sum(counts.values()) for counts in latest]
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        time.sleep(0.05)
        for proxy, counts in zip(proxies, latest):
            counts |= proxy.process.wake_ups()
    # Each thread that ended woke once more to do so.
    ended = [len(counts.keys() - proxy.process.wake_ups().keys()) for proxy, counts in zip(proxies, latest)]
    return [(sum(counts.values()) + gone - first) / seconds for counts, gone, first in zip(latest, ended, before)]


def at_rest(field: Field) -> dict[str, Figures]:
    """Latency at 100 requests a second, and the memory that an idle connection takes."""
    proxies = field.start(Setup())
    ports = [("direct", field.cloud), *((proxy.name, proxy.port) for proxy in proxies)]
    timed = [(name, Client(port, field.ca_file), list[float]()) for name, port in ports]
    for _ in range(1000):
        due = time.monotonic() + 0.01
        # Whoever goes first pays for waking the processors, so they take turns.
        timed.append(timed.pop(0))
        for _name, client, times in timed:
            times.append(post(client))
        time.sleep(max(0, due - time.monotonic()))
    rows: dict[str, Figures] = {"median": {}, "p99": {}, "idle": {}, "wakes": {}}

    def note(row: str, name: str, figure: float) -> None:
        rows[row][name] = min(figure, rows[row].get(name, figure))

    for name, _client, times in timed:
        note("median", name, percentile(times, 0.5))
        note("p99", name, percentile(times, 0.99))
    for proxy, rate in zip(proxies, wake_up_rates(proxies, 60)):
        note("wakes", proxy.name, rate)
    for proxy in proxies:
        clients, marks = [Client(proxy.port, field.ca_file) for _ in range(4000)], []
        # The first half fills whatever memory was freed after start-up.
        for half in (clients[:2000], clients[2000:]):
            for client in half:
                post(client)
            marks.append(proxy.process.memory_mib("VmRSS"))
        note("idle", proxy.name, (marks[1] - marks[0]) * 1024 / 2000)
        proxy.process.kill()
        clients.clear()
    median, p99 = rows["median"].pop("direct"), rows["p99"].pop("direct")
    return {
        f"Median at 100 requests/s, ms (direct: {median:.2f})": rows["median"],
        f"p99 at 100 requests/s, ms (direct: {p99:.2f})": rows["p99"],
        "Memory per idle connection, KiB": rows["idle"],
        "Wake-ups a second, when idle": rows["wakes"],
    }


def print_table(title: str, rows: dict[str, Figures]) -> None:
    def cell(figure: float | None) -> str:
        return "" if figure is None else f"{figure:,.{0 if figure >= 100 else 1 if figure >= 2 else 2}f}"

    print(f"\n| {title} | {' | '.join(NAMES)} |\n|---|{'--:|' * len(NAMES)}")
    for row, figures in rows.items():
        print(f"| {row} | {' | '.join(cell(figures.get(name)) for name in NAMES)} |")


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--only", nargs="*", choices=[*WORKLOADS, "rest"], default=[*WORKLOADS, "rest"])
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--seconds", type=int, default=1, help="for each proxy in each round")
    parser.add_argument("--chart", type=Path, help="an SVG file to draw the CPU figures in")
    options = parser.parse_args()
    cpu: dict[str, Figures] = {}
    others: dict[str, Figures] = {}
    # OpenSSL's own defaults for wrk and the peers: a system that prefers P-384 slows their handshakes severalfold.
    os.environ["OPENSSL_CONF"] = os.devnull
    with Rig(options.tollgate) as rig:
        field = Field(rig)
        os.sched_setaffinity(0, {int(LOAD_CORE[-1])})
        for name in options.only:
            print(f"measuring {name}", file=sys.stderr)
            if name == "rest":
                others |= at_rest(field)
                continue
            title = WORKLOADS[name].title
            cpu[title], p99, peak = under_load(field, WORKLOADS[name], options.rounds, options.seconds)
            if name in ("plant", "key", "far"):
                others[f"p99, ms: {title}"] = p99
            if name in ("plant", "key", "large"):
                others[f"Peak memory, MiB: {title}"] = peak
    print_table("CPU per request, µs", cpu)
    print_table("Latency and memory", others)
    if options.chart:
        options.chart.write_text(chart.bars({title: row for title, row in cpu.items() if len(row) > 1}, NAMES))


if __name__ == "__main__":
    main()
