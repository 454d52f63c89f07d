"""A pymodbus Modbus TCP device with the registers of a file, from a given address. It prints its port."""

import asyncio
import struct
import sys
from pathlib import Path

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from serving import serve_and_print_port


async def serve(first: int, image: bytes) -> None:
    words = [word for (word,) in struct.iter_unpack(">H", image)]
    registers = SimData(first, values=words, datatype=DataType.REGISTERS)
    server = ModbusTcpServer(SimDevice(1, simdata=[registers]), address=("127.0.0.1", 0))
    await serve_and_print_port(server)


if __name__ == "__main__":
    asyncio.run(serve(int(sys.argv[1]), Path(sys.argv[2]).read_bytes()))
