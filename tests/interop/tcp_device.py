"""A pymodbus Modbus TCP device that answers every unit id. It prints its port.

usage: tcp_device.py [CERTIFICATE_AND_KEY CLIENT_CA TLSv1_2|TLSv1_3]
"""

import asyncio
import ssl
import sys

from pymodbus.server import ModbusTcpServer, ModbusTlsServer
from pymodbus.simulator import DataType, SimData, SimDevice

from serving import serve_and_print_port


def tls_context(own: str, client_ca: str, version: str) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(own)
    context.load_verify_locations(client_ca)
    context.verify_mode = ssl.CERT_REQUIRED
    context.minimum_version = context.maximum_version = ssl.TLSVersion[version]
    return context


async def serve(tls: list[str]) -> None:
    registers = SimData(0, values=[1000 + i for i in range(200)], datatype=DataType.REGISTERS)
    device, address = SimDevice(0, simdata=[registers]), ("127.0.0.1", 0)
    server = (
        ModbusTlsServer(device, address=address, sslctx=tls_context(*tls))
        if tls
        else ModbusTcpServer(device, address=address)
    )
    await serve_and_print_port(server)


if __name__ == "__main__":
    asyncio.run(serve(sys.argv[1:]))
