"""A real nginx in front of the stand-in cloud, with TLS, HTTP/2, a low stream limit, GOAWAYs and moods."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rig import Rig, Site, free_port

CONFIG = (Path(__file__).parent.parent / "tests/e2e/support/edge.conf").read_text()
MOODS: list[str] = re.findall(r"-f HOME/(\w+)", CONFIG)


class Edge:
    def __init__(self, rig: Rig, origin: str) -> None:
        # Any site's certificate will do for localhost.
        self.home, self.port = Site(rig, origin).home / "certs", free_port()
        config = CONFIG.replace("PORT", str(self.port)).replace("ORIGIN", origin).replace("HOME", str(self.home))
        (self.home / "nginx.conf").write_text(config)
        self.process = rig.spawn(["nginx", "-e", "stderr", "-c", self.home / "nginx.conf"], self.port)

    def be_trusted_by(self, site: Site) -> None:
        site.edit("[upstreams.cloud]", f'[upstreams.cloud]\nca_file = "{self.home}/ca.pem"')

    @contextmanager
    def in_mood(self, mood: str) -> Iterator[None]:
        (self.home / mood).touch()
        yield
        (self.home / mood).unlink()
