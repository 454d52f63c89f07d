"""Runs a pymodbus server on a socket."""

import asyncio

from pymodbus.server import ModbusBaseServer


async def serve_and_print_port(server: ModbusBaseServer) -> None:
    await server.serve_forever(background=True)
    if isinstance(server.transport, asyncio.Server):
        _, port = server.transport.sockets[0].getsockname()
    else:
        _, port = server.transport.get_extra_info("sockname")
    print(f"ready on {port}.", flush=True)
    await asyncio.Event().wait()
