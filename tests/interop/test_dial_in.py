"""socat dials in, as a converter does, with a libmodbus device behind it."""

import sys
from pathlib import Path

import pytest

from harness import BINARY, Bench, Child, eventually, mbpoll, mbpoll_write, run

HERE = Path(__file__).parent


@pytest.fixture(autouse=True)
def device(bench: Bench) -> None:
    bench.start("socat", "pty,raw,echo=0,link=near", "pty,raw,echo=0,link=far")
    eventually("socat is up", (bench.folder / "far").exists)
    bench.start(sys.executable, HERE / "libmodbus_device.py", "./far", "5").wait_for("ready")


def dial(bench: Bench, waiting: Child) -> Child:
    address = waiting.wait_for(r"can dial in at (\S+)\s")[1]
    return bench.start("socat", f"tcp:{address}", "system:printf barn; exec socat - ./near")


def test_mbpoll_reaches_the_device(bench: Bench) -> None:
    (bench.folder / "site.toml").write_text(
        '[[line]]\naccept = "127.0.0.1:0"\nregistration = "barn"\nmode = "rtu"\ntimeout = "8s"\n'
        'echo = false\n[http]\nbind = "127.0.0.1:0"\n[[listener]]\nbind = "127.0.0.1:0"\n'
    )
    gateway = bench.serve("--config", "site.toml")
    dial(bench, gateway.child)
    gateway.child.wait_for("is open")
    mbpoll_write(gateway.port, 5, 4, 3, [11, 22])
    assert mbpoll(gateway.port, 5, 4, 2, 3) == [0, 11, 22]


def test_a_command_waits_for_the_call_and_writes_a_site_file_for_it(bench: Bench) -> None:
    flags = "--accept 127.0.0.1:0 --registration barn --mode rtu --timeout 8s --address 5 --site --trace"
    doctor = bench.start("sh", "-c", f'exec "$0" doctor {flags} > site.toml', BINARY)
    dial(bench, doctor)
    assert doctor.process.wait() == 0
    assert "127.0.0.1:0/barn, 9600 baud 8E1 rtu, dialling in" in run(
        BINARY, "check", bench.folder / "site.toml"
    )
