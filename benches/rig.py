"""What the benchmarks share: processes, sites, stores and clients, all on loopback."""

import argparse
import ctypes
import hashlib
import http.client
import json
import os
import resource
import signal
import socket
import ssl
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

INGEST = "/api/v1/ingest"


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--tollgate", metavar="BINARY", default="target/release/tollgate", type=Path)
    return parser


def enter_own_network() -> None:
    """Runs this script again with a loopback of its own. It needs root."""
    if "TOLLGATE_OWN_NETWORK" not in os.environ:
        os.environ["TOLLGATE_OWN_NETWORK"] = "yes"
        os.execvp("unshare", ["unshare", "--net", sys.executable, *sys.argv])
    # Packets of the size that a WAN has.
    subprocess.run(["ip", "link", "set", "dev", "lo", "mtu", "1500", "gso_max_size", "1500", "up"], check=True)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(holds: Callable[[], bool], patience: float = 120, pause: float = 0.005) -> float:
    """Returns how many seconds it took."""
    start = time.monotonic()
    while not holds():
        if time.monotonic() - start > patience:
            raise TimeoutError(f"still waiting after {patience} s")
        time.sleep(pause)
    return time.monotonic() - start


def percentile(values: Sequence[float], share: float) -> float:
    return sorted(values)[min(len(values) - 1, int(len(values) * share))]


def sha256(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def cpu_clock(pid: int) -> int:
    clock = ctypes.c_int()
    if error := ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)):
        raise OSError(error, os.strerror(error))
    return clock.value


@cache
def trust(ca_file: Path) -> ssl.SSLContext:
    return ssl.create_default_context(cafile=ca_file)


class Process:
    def __init__(self, command: Sequence[str | Path], log: Path) -> None:
        self.command, self.log = command, log
        self.start()

    def start(self) -> None:
        with self.log.open("a") as log:
            self.child = subprocess.Popen(
                self.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, process_group=0
            )

    def kill(self) -> None:
        if self.child.poll() is None:
            os.killpg(self.child.pid, signal.SIGKILL)
        self.child.wait()

    def memory_mib(self, field: str = "VmHWM") -> float:
        status = Path(f"/proc/{self.child.pid}/status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) / 1024

    def written_bytes(self) -> int:
        """What it has caused to be written to the disk, not counting the file system's own journal."""
        return int(Path(f"/proc/{self.child.pid}/io").read_text().split("\nwrite_bytes:")[1].split()[0])

    def wake_ups(self) -> dict[str, int]:
        """How often each living thread has been put on a core, by the thread's id."""
        counts = {}
        for thread in Path(f"/proc/{self.child.pid}/task").iterdir():
            with suppress(FileNotFoundError, ProcessLookupError):
                counts[thread.name] = int((thread / "schedstat").read_text().split()[2])
        return counts

    def cpu_seconds(self) -> float:
        """Its own and its children's, including threads that have ended."""
        children = Path(f"/proc/{self.child.pid}/task/{self.child.pid}/children").read_text().split()
        return sum(time.clock_gettime(cpu_clock(pid)) for pid in [self.child.pid, *map(int, children)])


class Rig(ExitStack):
    """A temporary folder, and processes that end with it."""

    def __init__(self, tollgate: Path) -> None:
        super().__init__()
        self.tollgate = tollgate.resolve()
        self.home = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="tollgate-bench-")))
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))

    def folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.home))

    def run(self, *words: str | Path) -> str:
        outcome = subprocess.run([self.tollgate, *words], check=False, capture_output=True, text=True)
        if outcome.returncode:
            raise ChildProcessError(f"tollgate {words[0]}: {outcome.stderr}")
        return outcome.stdout.strip()

    def spawn(self, command: Sequence[str | Path], port: int | None = None) -> Process:
        process = Process(command, self.folder() / "log")
        self.callback(process.kill)
        if port:
            wait_until(lambda: is_listening(port) or process.child.poll() is not None)
        if process.child.poll() is not None:
            sys.exit(f"{command} did not start:\n{process.log.read_text()}")
        return process


class Client:
    """One kept-alive connection, which reopens by itself."""

    def __init__(self, port: int, ca_file: Path | None, timeout: float = 120) -> None:
        self.connection = (
            http.client.HTTPSConnection("127.0.0.1", port, timeout=timeout, context=trust(ca_file))
            if ca_file
            else http.client.HTTPConnection("127.0.0.1", port, timeout=timeout)
        )

    def ask(self, method: str, path: str, token: str = "", body: bytes = b"") -> tuple[int, bytes]:
        """Status 0 means that there was no answer."""
        try:
            self.connection.request(method, path, body, {"Authorization": f"Bearer {token}", "X-API-Key": token})
            answer = self.connection.getresponse()
            return answer.status, answer.read()
        except (OSError, http.client.HTTPException) as error:
            self.connection.close()
            return 0, repr(error).encode()

    def post(self, key: str, body: bytes = b"{}") -> int:
        return self.ask("POST", INGEST, key, body)[0]


class Store:
    """A running store with the active tenant `acme`."""

    def __init__(
        self, rig: Rig, database: str = "sqlite:store.db", settings: str = "", wrapper: Sequence[str] = ()
    ) -> None:
        self.home, self.port = rig.folder(), free_port()
        rig.run("store", "init", self.home, "--listen", f"127.0.0.1:{self.port}")
        config = self.home / "store.toml"
        config.write_text(config.read_text().replace('"sqlite:store.db"', f'"{database}"') + settings)
        self.process = rig.spawn([*wrapper, rig.tollgate, "store", "run", "-c", config], self.port)
        self.ca_file, token_file = self.home / "certs/ca.pem", self.home / "operator.token"
        self.token, self.client = token_file.read_text().strip(), Client(self.port, self.ca_file)
        self.flags = [
            "--store",
            f"https://localhost:{self.port}",
            "--token-file",
            str(token_file),
            "--ca-file",
            str(self.ca_file),
        ]
        self.call("PUT", "/tenants/acme", {"status": "active"})

    def call(self, method: str, path: str, body: object = None) -> Any:
        status, answer = self.client.ask(
            method, f"/api/v1{path}", self.token, json.dumps(body).encode() if body else b""
        )
        if not 200 <= status < 300:
            raise ConnectionError(f"{method} {path}: {status} {answer!r}")
        return json.loads(answer or "null")

    def restart(self) -> None:
        self.process.kill()
        self.process.start()
        wait_until(lambda: self.client.ask("GET", "/readyz")[0] == 200)

    def new_key(self) -> tuple[str, str]:
        """Returns its id and the key."""
        made = self.call("POST", "/settings/api-keys", {"tenant_id": "acme"})
        return made["id"], made["key"]


class Site:
    """A gateway's folder with the default preset, less its rate limits."""

    def __init__(self, rig: Rig, cloud: str, store: Store | None = None) -> None:
        self.rig, self.home, self.port, self.admin = rig, rig.folder(), free_port(), free_port()
        addresses = ["--listen", f"127.0.0.1:{self.port}", "--admin", f"127.0.0.1:{self.admin}"]
        rig.run(
            "init", self.home, "--upstream", cloud, *addresses, *([*store.flags, "--tenant", "acme"] if store else [])
        )
        self.config, self.ca_file = self.home / "tollgate.toml", self.home / "certs/ca.pem"
        self.edit('rate = "600/min"\nburst = 100', 'rate = "1000000/s"')

    def edit(self, old: str, new: str) -> None:
        text = self.config.read_text()
        if old not in text:
            raise LookupError(f"the preset has no {old!r}")
        self.config.write_text(text.replace(old, new, 1))

    def start(self, *wrapper: str) -> Process:
        return self.rig.spawn([*wrapper, self.rig.tollgate, "run", "-c", self.config], self.port)

    def admin_page(self, path: str) -> bytes:
        return Client(self.admin, None).ask("GET", path)[1]

    def client(self) -> Client:
        return Client(self.port, self.ca_file)
