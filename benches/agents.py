"""Real agents that post to a gateway, each with a way to tell afterwards what never arrived."""

import logging
import os
import re

from cloud import Cloud
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from rig import Rig, Site

# These agents drop what is turned down live, gateway or none, so nginx spares this path its moods.
CALM = "/calm"


class Agents:
    def __init__(self, rig: Rig, site: Site, keys: list[str]) -> None:
        self.home, self.witness, self.ticks = rig.folder(), Cloud(rig, keeps_bodies=True), 0
        url = f"https://localhost:{site.port}{CALM}"

        (self.home / "collectd.conf").write_text(f"""
Hostname "press"\nFQDNLookup false\nBaseDir "{self.home}"\nInterval 0.5\nWriteThreads 1
TypesDB "/usr/share/collectd/types.db"\nLoadPlugin load\nLoadPlugin write_http
<Plugin write_http>
  <Node "gateway">\nURL "{url}"\nCACert "{site.ca_file}"\nHeader "X-API-Key: {keys[0]}"
    Format "JSON"\nBufferSize 1024\n</Node>
  <Node "witness">\nURL "{self.witness.url}/"\nFormat "JSON"\nBufferSize 1024\n</Node>
</Plugin>
""")
        self.collectd = rig.spawn(["collectd", "-f", "-C", self.home / "collectd.conf"])

        self.log = rig.enter_context((self.home / "machine.log").open("w", buffering=1))
        (self.home / "syslog-ng.conf").write_text(f"""@version: 3.38
log {{
  source {{ file("{self.log.name}" flags(no-parse)); }};
  destination {{ http(url("{url}") headers("X-API-Key: {keys[1]}") tls(ca-file("{site.ca_file}")) body("$MESSAGE")
                      batch-lines(10) batch-timeout(1000) response-action(207 => success)); }};
  flags(flow-control);
}};""")
        files = {"cfgfile": "syslog-ng.conf", "persist-file": "persist", "pidfile": "pid", "control": "control"}
        rig.spawn(["syslog-ng", "-F", "--no-caps", *(f"--{flag}={self.home / name}" for flag, name in files.items())])

        logging.getLogger("opentelemetry").setLevel(logging.ERROR)
        os.environ["REQUESTS_CA_BUNDLE"] = str(site.ca_file)  # Where it is set, it overrides the option below.
        self.traces = TracerProvider()
        exporter = OTLPSpanExporter(url, certificate_file=str(site.ca_file), headers={"X-API-Key": keys[2]})
        self.traces.add_span_processor(BatchSpanProcessor(exporter, schedule_delay_millis=1000))

    def tick(self) -> None:
        self.log.write(f"line-{self.ticks};\n")
        self.traces.get_tracer("soak").start_span(f"span-{self.ticks};").end()
        self.ticks += 1

    def stop(self) -> None:
        self.traces.shutdown()
        self.collectd.child.terminate()
        self.collectd.child.wait()

    def tally(self, arrived: bytes) -> dict[str, tuple[int, int]]:
        """For each agent, how much it sent and how much of that is missing."""
        stamp = rb'"time":([\d.]+)'
        series, ticks = set(re.findall(stamp, self.witness.bodies.read_bytes())), {b"%d" % n for n in range(self.ticks)}
        sent = {
            "collectd": (series, stamp),
            "syslog-ng": (ticks, rb"line-(\d+);"),
            "OpenTelemetry": (ticks, rb"span-(\d+);"),
        }
        return {name: (len(own), len(own - set(re.findall(mark, arrived)))) for name, (own, mark) in sent.items()}
