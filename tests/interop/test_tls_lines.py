"""A line as a Modbus/TCP Security client: of pymodbus, of OpenSSL, and of a second gateway."""

import json
import re
import socket
import ssl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness import BINARY, PATIENCE, Bench, Gateway, eventually, mbpoll, mbpoll_write, run
from tcp_device import tls_context
from test_tls import READ, TLS, VALUE, Credential, ask, issue, utf8

VERSIONS = ["TLSv1_2", "TLSv1_3"]
FILES = 'ca = "trusted.pem"\ncertificate = "own.pem"\nkey = "own.pem"\n'
NAME = 'name = "localhost"\n'


@pytest.fixture
def authority(bench: Bench) -> Credential:
    authority = issue(bench.folder / "trusted.pem", None)
    issue(bench.folder / "server.pem", authority)
    issue(bench.folder / "own.pem", authority, utf8("Operator"))
    return authority


def pymodbus(bench: Bench, *tls: str) -> int:
    device = bench.start(sys.executable, Path(__file__).parent / "tcp_device.py", *tls)
    return int(device.wait_for(r"ready on (\d+)\.")[1])


def line(port: int, keys: str = FILES + NAME) -> str:
    return f'[[line]]\nname = "far"\nconnect = "127.0.0.1:{port}"\ntimeout = "8s"\n[line.tls]\n{keys}'


def gateway(bench: Bench, lines: str, routes: str = "") -> Gateway:
    rest = f'[http]\nbind = "127.0.0.1:0"\n[[listener]]\nbind = "127.0.0.1:0"\n{routes}\n'
    (bench.folder / "near.toml").write_text(lines + rest)
    return bench.serve("--config", "near.toml")


def connected(bench: Bench, port: int) -> Gateway:
    near = gateway(bench, line(port))
    near.child.wait_for("is open")
    return near


def listening() -> socket.socket:
    server = socket.create_server(("127.0.0.1", 0))
    server.settimeout(PATIENCE)
    return server


def accept(bench: Bench, server: socket.socket, version: str = "TLSv1_3") -> ssl.SSLSocket:
    context = tls_context(str(bench.folder / "server.pem"), str(bench.folder / "trusted.pem"), version)
    connection = server.accept()[0]
    connection.settimeout(PATIENCE)
    return context.wrap_socket(connection, server_side=True, suppress_ragged_eofs=False)


@pytest.mark.usefixtures("authority")
@pytest.mark.parametrize("version", VERSIONS)
def test_clients_and_commands_reach_a_pymodbus_tls_server(bench: Bench, version: str) -> None:
    far = pymodbus(bench, "server.pem", "trusted.pem", version)
    near = connected(bench, far)
    with ThreadPoolExecutor(4) as pool:
        readings = list(pool.map(lambda first: mbpoll(near.port, 7, 4, first, 125), range(8)))
    assert readings == [list(range(1000 + first, 1125 + first)) for first in range(8)]
    mbpoll_write(near.port, 7, 4, 3, [4321])
    site = bench.folder / "near.toml"
    assert "4321" in run(BINARY, "read", "--config", site, "--address", "7", "3")
    own, trusted = bench.folder / "own.pem", bench.folder / "trusted.pem"
    flags = f"--connect 127.0.0.1:{far} --tls-certificate {own} --tls-ca {trusted} --tls-name localhost"
    site.write_text(run(BINARY, "scan", *flags.split(), "--timeout", "8s", "--addresses", "7", "--site"))
    assert "4321" in run(BINARY, "read", "--config", site, "--address", "7", "3")
    assert "Modbus TCP over TLS" in run(BINARY, "check", site)


@pytest.mark.usefixtures("authority")
def test_two_gateways_are_joined_and_the_far_one_holds_the_line_to_its_role(bench: Bench) -> None:
    bench.simulate("--device", "1-3")
    near = connected(bench, bench.gateway(listener=TLS).port)
    mbpoll_write(near.port, 1, 4, 9, [77])
    assert mbpoll(near.port, 1, 4, 8, 2) == [8, 77]
    with pytest.raises(RuntimeError, match="Illegal function"):
        mbpoll_write(near.port, 2, 4, 9, [77])


@pytest.mark.parametrize(
    ("flaw", "words"),
    [
        ("stranger", "its certificate is from no authority in `ca`"),
        ("expired", "its certificate has expired"),
        ("name", "its certificate is for another name .*localhost.* as `name`"),
        ("self-signed", "its certificate is unusable .*CA:false"),
    ],
)
def test_a_far_end_with_a_bad_certificate_is_refused_with_the_cause(
    bench: Bench, authority: Credential, flaw: str, words: str
) -> None:
    server = bench.folder / "server.pem"
    if flaw == "stranger":
        issue(server, issue(bench.folder / "other.pem", None))
    elif flaw == "expired":
        issue(server, authority, until=-1)
    elif flaw == "self-signed":
        issue(server, None)
    far = pymodbus(bench, "server.pem", "trusted.pem", "TLSv1_3")
    near = gateway(bench, line(far, FILES + ("" if flaw == "name" else NAME)))
    eventually("the page says why", lambda: re.search(words, json.dumps(near.status())))
    near.child.wait_for(words)
    with pytest.raises(RuntimeError, match="Gateway path unavailable"):
        mbpoll(near.port, 7, 4, 0, 1)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("words", ["it does not know the authority", "it has expired"])
def test_a_far_end_that_refuses_our_certificate_is_quoted(
    bench: Bench, authority: Credential, version: str, words: str
) -> None:
    if "expired" in words:
        issue(bench.folder / "own.pem", authority, until=-1)
    else:
        issue(bench.folder / "own.pem", issue(bench.folder / "other.pem", None))
    with listening() as server:
        near = gateway(bench, line(server.getsockname()[1]))
        with pytest.raises(ssl.SSLCertVerificationError):
            accept(bench, server, version)
        near.child.wait_for(f"it refuses the gateway's `certificate`: {words}")


@pytest.mark.usefixtures("authority")
def test_a_far_end_that_stalls_the_handshake_delays_no_other_line(bench: Bench) -> None:
    bench.simulate("--device", "1")
    serial = '[[line]]\nport = "tty"\ntimeout = "8s"\npiece_timeout = "2s"\n'
    with listening() as server:
        routes = 'route = [{ units = 1, line = "tty" }, { units = 2, line = "far" }]'
        near = gateway(bench, serial + line(server.getsockname()[1]), routes)
        with server.accept()[0] as stalled:
            assert stalled.recv(1) == b"\x16"
            near.child.wait_for("tty is open")
            assert mbpoll(near.port, 1, 4, 7, 1) == [7]
            stalled.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")
            near.child.wait_for("it does not speak TLS")


@pytest.mark.usefixtures("authority")
def test_a_reply_may_come_in_many_records(bench: Bench) -> None:
    with listening() as server, ThreadPoolExecutor(1) as pool:
        near = gateway(bench, line(server.getsockname()[1]))
        with (
            accept(bench, server) as far,
            socket.create_connection(("127.0.0.1", near.port), PATIENCE) as client,
        ):
            near.child.wait_for("is open")
            answer = pool.submit(ask, client, 1, READ)
            request = far.recv(300)
            assert request[7:] == READ
            for byte in request[:4] + bytes([0, len(VALUE) + 1, 1]) + VALUE:
                far.sendall(bytes([byte]))
            assert answer.result() == VALUE


def test_a_reload_connects_anew_only_for_a_new_certificate(bench: Bench, authority: Credential) -> None:
    with listening() as server, ThreadPoolExecutor(1) as pool:
        near = gateway(bench, line(server.getsockname()[1]))
        with (
            accept(bench, server) as far,
            socket.create_connection(("127.0.0.1", near.port), PATIENCE) as client,
        ):
            near.child.wait_for("is open")
            near.reload()
            answer = pool.submit(ask, client, 1, READ)
            far.sendall(far.recv(300)[:4] + bytes([0, len(VALUE) + 1, 1]) + VALUE)
            assert answer.result() == VALUE
            renewed = issue(bench.folder / "own.pem", authority)
            near.reload()
            with accept(bench, server) as second:
                assert int(second.getpeercert()["serialNumber"], 16) == renewed.certificate.serial_number


def test_check_names_each_mistake_and_the_usual_port(bench: Bench, authority: Credential) -> None:
    def check(text: str) -> str:
        (bench.folder / "near.toml").write_text(text + '[[listener]]\nbind = "127.0.0.1:0"\n')
        done = subprocess.run([BINARY, "check", bench.folder / "near.toml"], capture_output=True, text=True)
        return done.stdout + done.stderr

    assert "gateway.example:802" in check(f'[[line]]\nconnect = "gateway.example"\n[line.tls]\n{FILES}')
    assert "`tls` has no" in check(f'[[line]]\nport = "tty"\n[line.tls]\n{FILES}')
    missing = check(line(802, 'certificate = "own.pem"\n'))
    assert "`ca`" in missing
    assert "`key`" in missing
    other_key = FILES.replace('key = "own.pem"', f'key = "{authority.path.name}"')
    assert "`key` is unusable" in check(line(802, other_key))
