#!/usr/bin/env python3
"""Measures the mirror: how fast a change in a real Django app bites, and what a round costs."""

import sys
import time
from pathlib import Path

from postgres import Postgres
from rig import INGEST, Client, Rig, Site, Store, arguments, free_port, wait_until

DJANGO = Path(__file__).parent.parent / "tests/e2e/support/django_app.py"
DJANGO_KEYS = "SELECT prefix AS id, hashed_key AS hash, 'acme' AS tenant, revoked FROM rest_framework_api_key_apikey"
TRIGGERS = """
CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NOTIFY tollgate; RETURN NULL; END';
CREATE TRIGGER tell AFTER INSERT OR UPDATE OR DELETE ON rest_framework_api_key_apikey EXECUTE FUNCTION tell();
CREATE TRIGGER tell AFTER UPDATE ON shop_subscription EXECUTE FUNCTION tell()"""


def mirroring(rig: Rig, source: Postgres, settings: str) -> Store:
    store = Store(rig)
    with (store.home / "store.toml").open("a") as config:
        config.write(f'[mirror]\ndatabase = "{source.url()}"\n{settings}')
    store.restart()
    return store


def delays(rig: Rig, channel: str, rounds: int) -> None:
    source, port = Postgres(rig), free_port()
    rig.spawn([sys.executable, DJANGO, str(port), str(source.port)], port)
    source.sql(TRIGGERS)
    queries = f'keys = "{DJANGO_KEYS}"\ntenants = "SELECT slug AS id, status FROM shop_subscription"\n'
    site = Site(rig, f"http://127.0.0.1:{port}", mirroring(rig, source, queries + channel))
    site.edit("[spool]", '[credentials]\nschemes = ["Bearer", "Api-Key"]\n[spool]')
    site.start()
    django, agent = Client(port, None), site.client().connection
    slowest: dict[str, float] = {}

    def verdict(key: str) -> str:
        agent.request("POST", INGEST, b"{}", {"Authorization": f"Api-Key {key}"})
        answer = agent.getresponse()
        answer.read()
        return answer.getheader("X-Tollgate-Error", str(answer.status))

    def change(action: str, what: str, key: str, expected: str) -> str:
        start = time.monotonic()
        key = django.ask("GET", f"/manage/{action}/{what}")[1].decode() or key
        wait_until(lambda: verdict(key) == expected)
        slowest[action] = max(slowest.get(action, 0), time.monotonic() - start)
        return key

    for number in range(rounds):
        for action in "revoke", "delete":
            change(action, f"{action}{number}", change("create", f"{action}{number}", "", "200"), "revoked_key")
        key = change("create", f"kept{number}", "", "200")
        change("subscription", "canceled", key, "payment_required")
        change("subscription", "active", key, "200")
    print(f"{channel or 'every 2 s'}: slowest", {action: f"{took * 1000:.0f} ms" for action, took in slowest.items()})


def rounds(rig: Rig, count: int) -> None:
    source = Postgres(rig)
    source.sql(
        "CREATE TABLE keys AS SELECT n AS id, 'acme' AS tenant, encode(sha256(n::text::bytea), 'hex') AS hash, "
        "'Sensor ' || n AS name, ARRAY['ingest'] AS scopes, now() + '1 year' AS expires_at, false AS revoked "
        f"FROM generate_series(1, {count}) AS n"
    )
    store = mirroring(rig, source, 'keys = "SELECT * FROM keys"\nchannel = "go"\ninterval = "1h"')

    took = wait_until(lambda: store.call("GET", "/mirror")["current_until"], 900, pause=0.05)
    print(f"{count} keys: first round {took:.1f} s, peak {store.process.memory_mib():.0f} MiB")
    time.sleep(2 + count / 50_000)

    # The source's session is in a transaction for just as long as a round that finds no change.
    session = "FROM pg_stat_activity WHERE application_name = 'tollgate' AND query = 'ROLLBACK' AND state = 'idle'"
    cpu, written = store.process.cpu_seconds(), store.process.written_bytes()
    start = float(source.sql("NOTIFY go; SELECT extract(epoch FROM clock_timestamp())"))
    time.sleep(1 + count / 200_000)
    took = float(source.sql(f"SELECT extract(epoch FROM state_change) {session}")) - start
    cpu, written = store.process.cpu_seconds() - cpu, store.process.written_bytes() - written
    print(f"{count} keys: unchanged round {took:.2f} s, {cpu:.2f} s of CPU, {written} bytes written")

    source.sql("UPDATE keys SET revoked = true WHERE id = 1")
    cpu = store.process.cpu_seconds()
    source.sql("NOTIFY go")
    took = wait_until(lambda: store.call("GET", "/settings/api-keys/1")["revoked"], 600, pause=0.02)
    time.sleep(1)
    cpu, peak = store.process.cpu_seconds() - cpu, store.process.memory_mib()
    print(f"{count} keys: round with one change {took:.2f} s, {cpu:.2f} s of CPU, peak {peak:.0f} MiB")


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--keys", type=int, nargs="*", default=[100_000, 1_000_000])
    options = parser.parse_args()
    for channel, count in ("", 3), ('channel = "tollgate"', 20):
        with Rig(options.tollgate) as rig:
            delays(rig, channel, count)
    for count in options.keys:
        with Rig(options.tollgate) as rig:
            rounds(rig, count)


if __name__ == "__main__":
    main()
