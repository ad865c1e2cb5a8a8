"""A stand-in cloud in plain HTTP/1.1 that answers 207, or a megabyte for `/large`, in a process of its own."""

import argparse
import asyncio
import gzip
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from rig import Rig, free_port

ANSWER = b'HTTP/1.1 207 Multi-Status\r\nContent-Length: 20\r\n\r\n{"rejected_count":0}'
DOWNLOAD = b"HTTP/1.1 200 OK\r\nContent-Length: 1000000\r\n\r\n" + bytes(1_000_000)


class Cloud:
    def __init__(self, rig: Rig, delay: float = 0, keeps_bodies: bool = False, wrapper: tuple[str, ...] = ()) -> None:
        """Each answer takes `delay` seconds. Bodies are kept in `self.bodies`, one a line."""
        self.port, self.bodies = free_port(), rig.folder() / "bodies"
        self.url = f"http://127.0.0.1:{self.port}"
        journal = self.bodies if keeps_bodies else "/dev/null"
        self.process = rig.spawn([*wrapper, sys.executable, __file__, str(self.port), str(delay), journal], self.port)


async def read_body(head: bytes, reader: asyncio.StreamReader) -> bytes:
    if b"transfer-encoding: chunked" not in head:
        length = re.search(rb"content-length: (\d+)", head)
        return await reader.readexactly(int(length[1]) if length else 0)
    body = b""
    while size := int(await reader.readuntil(b"\r\n"), 16):
        body += (await reader.readexactly(size + 2))[:-2]
    await reader.readuntil(b"\r\n")
    return body


async def serve(port: int, delay: float, journal: BinaryIO) -> None:
    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(ConnectionError, asyncio.IncompleteReadError):
            while True:
                head = (await reader.readuntil(b"\r\n\r\n")).lower()
                if body := await read_body(head, reader):
                    body = gzip.decompress(body) if b"content-encoding: gzip" in head else body
                    journal.write(body.replace(b"\n", b" ") + b"\n")
                if delay:
                    await asyncio.sleep(delay)
                writer.write(DOWNLOAD if b"/large " in head else ANSWER)
                await writer.drain()
        writer.close()

    await (await asyncio.start_server(converse, "127.0.0.1", port, backlog=4096)).serve_forever()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("port", type=int)
    parser.add_argument("delay", type=float)
    parser.add_argument("journal", type=Path)
    options = parser.parse_args()
    asyncio.run(serve(options.port, options.delay, options.journal.open("ab", buffering=0)))
