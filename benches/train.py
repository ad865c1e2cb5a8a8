#!/usr/bin/env python3
"""Gives an instrumented binary a box's usual work, so that a profile-guided build knows what to make fast."""

import json
import os
from dataclasses import replace
from pathlib import Path

from cloud import Cloud
from compare import WORKLOADS, one_run, paced_run
from proxies import Field
from rig import Process, Rig, Site, Store, arguments, sha256, wait_until


def finish(process: Process) -> None:
    """A process writes its profile only if it exits by itself."""
    process.child.terminate()
    process.child.wait()


def record_in(folder: Path) -> None:
    os.environ["LLVM_PROFILE_FILE"] = f"{folder}/%m.profraw"


def requests(field: Field, profiles: Path) -> None:
    headers = field.home / "headers"
    for name in "plant", "key", "batch", "large", "jwt", "new-jwt", "connect", "reject", "spool":
        workload = WORKLOADS[name]
        record_in(profiles / ("plant" if name == "plant" else "serving"))
        headers.write_text("\n".join(workload.headers(field, 1)))
        for proxy in field.start(replace(workload.setup, with_peers=False)):
            if name == "plant":
                paced_run(proxy, field, workload, 11)
            else:
                one_run(proxy, workload, headers, 2)
            finish(proxy.process)


def sync_and_outage(rig: Rig) -> None:
    store, cloud, rows = Store(rig), Cloud(rig), rig.folder() / "keys.csv"
    rows.write_text("id,tenant,sha256\n" + "".join(f"k{n},acme,{sha256(str(n))}\n" for n in range(30_000)))
    rig.run("keys", "import", rows, *store.flags)
    cloud.process.kill()
    site = Site(rig, cloud.url, store)
    gateway, agent = site.start(), site.client()
    wait_until(lambda: agent.post("0") == 202)
    for number in range(3000):
        agent.post(str(number % 100), bytes(1000))
    cloud.process.start()
    wait_until(lambda: not json.loads(site.admin_page("/status"))["spool"]["queued"], pause=0.5)
    finish(gateway)
    finish(store.process)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("profiles", type=Path, help="a folder, which gets plant/, serving/ and other/")
    options = parser.parse_args()
    with Rig(options.tollgate) as rig:
        record_in(options.profiles / "other")
        sync_and_outage(rig)
        requests(Field(rig), options.profiles)


if __name__ == "__main__":
    main()
