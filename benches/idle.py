#!/usr/bin/env python3
"""Counts the bytes that an idle box exchanges with its store, as IP packets in both directions. Needs root."""

import time
from pathlib import Path

from rig import Rig, Site, Store, arguments, enter_own_network

MONTH = 30 * 86400
ETHERNET_HEADER = 14


def ip_bytes() -> int:
    line = next(line for line in Path("/proc/net/dev").read_text().splitlines() if "lo:" in line)
    size, packets = map(int, line.split(":")[1].split()[:2])
    return size - ETHERNET_HEADER * packets


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--metered", action="store_true")
    parser.add_argument("--minutes", type=float, default=60)
    options = parser.parse_args()
    enter_own_network()
    with Rig(options.tollgate) as rig:
        store = Store(rig)
        store.new_key()
        site = Site(rig, "http://127.0.0.1:1", store)
        if options.metered:
            site.edit("[auth_store]\n", "[auth_store]\nmetered = true\n")
        store.client.connection.close()
        site.start()
        time.sleep(20)
        before = ip_bytes()
        time.sleep(options.minutes * 60)
        spent = ip_bytes() - before
        print(f"{spent} bytes in {options.minutes} min: {spent / (options.minutes * 60) * MONTH / 1e6:.1f} MB a month")
        print(rig.run("gateways", "list", *store.flags))
        print(rig.run("status", "-c", site.config))


if __name__ == "__main__":
    main()
