"""Other people's masters and devices talk, and multidrop listens."""

import json
import signal
import sys
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import pytest
from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient

from harness import BINARY, PATIENCE, Bench, eventually, mbpoll, mbpoll_write, run
from shared_line import SharedLine

HERE = Path(__file__).parent
# A busy machine must not make a reply late, or cut a frame in two.
PATIENT = ["--timeout", "60s", "--piece-timeout", "20s"]


@pytest.fixture
def line(bench: Bench) -> Iterator[SharedLine]:
    ports = [bench.folder / name for name in ("plc", "device")]
    with closing(SharedLine(ports, echo=False, tap=bench.folder / "tap")) as line:
        yield line
        assert not line.from_tap


def plc(bench: Bench, flags: str, *values: int) -> str:
    """mbpoll as the serial master."""
    serial = f"-m rtu -b 9600 -P none -1 -0 -o 10 -a 5 {flags}"
    return run("mbpoll", *serial.split(), bench.folder / "plc", *map(str, values))


def test_sniff_decodes_mbpoll_talking_to_the_libmodbus_device(bench: Bench, line: SharedLine) -> None:
    bench.start(sys.executable, HERE / "libmodbus_device.py", "./device", "5").wait_for("ready")
    sniff = bench.start(BINARY, "sniff", "--port", "tap", "--json", "--pcap", "line.pcap", *PATIENT)
    sniff.wait_for("listening to")
    plc(bench, "-t 4 -r 3", 11, 22, 33)
    plc(bench, "-t 4 -r 2 -c 5")
    plc(bench, "-t 0 -r 1", 1, 0, 1)
    plc(bench, "-t 0 -r 0 -c 4")
    with pytest.raises(RuntimeError, match="Illegal data address"):
        plc(bench, "-t 3 -r 190 -c 20")
    sniff.wait_for('"exception":2')
    sniff.process.send_signal(signal.SIGINT)
    assert sniff.process.wait(PATIENCE) == 0

    *rows, summary = [json.loads(it) for it in sniff.text().splitlines() if it.startswith("{")]
    assert [(it["kind"], it["address"]) for it in rows] == [("request", 5), ("reply", 5)] * 5
    assert [(it["table"], it["start"], it["values"]) for it in rows if it["values"]] == [
        ("holding", 3, [11, 22, 33]),
        ("holding", 2, [0, 11, 22, 33, 0]),
        ("coils", 1, [1, 0, 1]),
        ("coils", 0, [0, 1, 0, 1]),
    ]
    assert (summary["request_count"], summary["errors"]) == (5, {})
    assert line.from_master == bytes.fromhex(" ".join(it["hex"] for it in rows[::2]))

    capture = bench.folder / "line.pcap"
    functions = run("tshark", "-r", capture, "-T", "fields", "-e", "modbus.func_code").split()
    assert functions == [str(it["function"]) for it in rows]
    decoded = run(BINARY, "sniff", "--file", capture)
    for kind in ["pcap", "nsecpcap", "pcapng"]:
        run("tshark", "-r", capture, "-F", kind, "-w", bench.folder / "saved")
        assert run(BINARY, "sniff", "--file", bench.folder / "saved") == decoded


@pytest.mark.usefixtures("line")
@pytest.mark.parametrize("mode", ["rtu", "ascii"])
def test_mbpoll_gets_what_a_pymodbus_master_has_read(bench: Bench, mode: str) -> None:
    bench.start(sys.executable, HERE / "serial_device.py", "./device", mode, "7").wait_for("ready")
    (bench.folder / "site.toml").write_text(
        f'[[line]]\nport = "tap"\nmode = "{mode}"\nlisten_only = true\ntimeout = "60s"\n'
        'piece_timeout = "20s"\ndevice = [{ address = 7, cache = "10m" }]\n'
        '[http]\nbind = "127.0.0.1:0"\n[[listener]]\nbind = "127.0.0.1:0"\n'
    )
    gateway = bench.serve("--config", "site.toml")
    gateway.child.wait_for("is open")
    port = str(bench.folder / "plc")
    with ModbusSerialClient(port, framer=FramerType(mode), timeout=PATIENCE) as master:
        master.read_holding_registers(0, count=100, device_id=7)
        master.read_holding_registers(100, count=20, device_id=7)
        master.read_discrete_inputs(0, count=30, device_id=7)
        master.write_registers(50, [1, 2], device_id=7)
    eventually("all is heard", lambda: gateway.status()["lines"][0]["devices"][0]["requests"].get("ok") == 4)

    assert mbpoll(gateway.port, 7, 4, 90, 25) == list(range(1090, 1115))
    assert mbpoll(gateway.port, 7, 1, 2, 20) == [i % 5 == 0 for i in range(2, 22)]
    with pytest.raises(RuntimeError, match="failed to respond"):
        mbpoll(gateway.port, 7, 4, 49, 2)
    with pytest.raises(RuntimeError, match="Illegal function"):
        mbpoll_write(gateway.port, 7, 4, 3, [1])
