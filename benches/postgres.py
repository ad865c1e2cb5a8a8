"""A PostgreSQL cluster of a benchmark's own."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from rig import Rig, free_port, wait_until


class Postgres:
    def __init__(self, rig: Rig) -> None:
        self.programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
        self.port = free_port()
        home = Path(rig.enter_context(tempfile.TemporaryDirectory(prefix="tollgate-bench-")))
        as_user: list[str | Path] = []
        # PostgreSQL refuses to run as root.
        if os.geteuid() == 0:
            shutil.chown(home, "nobody")
            as_user = ["setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups"]
        init = [*as_user, self.programs / "initdb", "-A", "trust", "-U", "tollgate", "-E", "UTF8", "-D", home]
        subprocess.run(init, check=True, capture_output=True, cwd="/")
        flags = ["-h", "127.0.0.1", "-p", str(self.port), "-k", str(home)]
        server = rig.spawn([*as_user, self.programs / "postgres", "-D", home, *flags], self.port)
        wait_until(lambda: "ready to accept" in server.log.read_text())

    def url(self, port: int | None = None) -> str:
        return f"postgres://tollgate@127.0.0.1:{port or self.port}/postgres"

    def sql(self, statements: str) -> str:
        return subprocess.check_output([self.programs / "psql", self.url(), "-qAtc", statements], text=True).strip()
