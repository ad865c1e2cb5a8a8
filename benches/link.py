"""A stand-in WAN: a TCP relay on loopback that delays everything and may be thin, in a process of its own."""

import asyncio
import math
import sys
from contextlib import suppress

from rig import Rig, free_port


class Link:
    def __init__(
        self, rig: Rig, to_port: int, round_trip: float = 0, wrapper: tuple[str, ...] = (), kbit: float = math.inf
    ) -> None:
        """`kbit` is each connection's rate."""
        self.port = free_port()
        command = [*wrapper, sys.executable, __file__, str(self.port), str(to_port), str(round_trip), str(kbit)]
        self.process = rig.spawn(command, self.port)


async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, delay: float, kbit: float) -> None:
    clock, on_the_way = asyncio.get_running_loop().time, asyncio.Queue[tuple[float, bytes]](256)

    async def deliver() -> None:
        while True:
            due, data = await on_the_way.get()
            await asyncio.sleep(due - clock())
            if not data:
                return writer.close()
            if not writer.is_closing():
                writer.write(data)

    delivering = asyncio.create_task(deliver())
    with suppress(OSError):
        while data := await reader.read(1 << 18):
            if kbit < math.inf:
                await asyncio.sleep(len(data) / 125 / kbit)
            await on_the_way.put((clock() + delay, data))
    await on_the_way.put((clock() + delay, b""))
    await delivering


async def serve(port: int, to_port: int, round_trip: float, kbit: float) -> None:
    async def relay(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        await asyncio.sleep(round_trip)  # TCP's own handshake
        with suppress(OSError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", to_port)
            await asyncio.gather(
                carry(reader, far_writer, round_trip / 2, kbit), carry(far_reader, writer, round_trip / 2, kbit)
            )
        writer.close()

    await (await asyncio.start_server(relay, "127.0.0.1", port, backlog=4096)).serve_forever()


if __name__ == "__main__":
    asyncio.run(serve(int(sys.argv[1]), int(sys.argv[2]), float(sys.argv[3]), float(sys.argv[4])))
