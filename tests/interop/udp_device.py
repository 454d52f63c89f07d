"""A pymodbus device on UDP that answers every unit id. It prints its port.

usage: udp_device.py socket|rtu|ascii
"""

import asyncio
import sys

from pymodbus import FramerType
from pymodbus.server import ModbusUdpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from serving import serve_and_print_port


async def serve(framer: FramerType) -> None:
    registers = SimData(0, values=[1000 + i for i in range(200)], datatype=DataType.REGISTERS)
    server = ModbusUdpServer(SimDevice(0, simdata=[registers]), address=("127.0.0.1", 0), framer=framer)
    await serve_and_print_port(server)


if __name__ == "__main__":
    asyncio.run(serve(FramerType(sys.argv[1])))
