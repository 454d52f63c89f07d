//! Far ends that connect to the gateway, and their registrations and heartbeats.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::support::*;

const TWO_LINES: &str = r#"
[http]
bind = "127.0.0.1:0"
[[line]]
name = "a"
accept = "127.0.0.1:0"
registration = "meter1"
heartbeat = { hex = "00" }
mode = "rtu"
timeout = "20s"
retries = 2
retry_writes = true
[[line]]
name = "b"
accept = "127.0.0.1:0"
registration = { hex = "9c:a5:25:01:02:03" }
mode = "rtu"
timeout = "20s"
[[listener]]
bind = "127.0.0.1:0"
route = [{ units = 1, line = "a" }, { units = 2, line = "b", first_address = 1 }]
"#;
const MAC: &[u8] = b"\x9c\xa5\x25\x01\x02\x03";

struct Modem(TcpStream);

impl Modem {
    fn dial(gateway: &Gateway, registration: &[u8]) -> Self {
        const WORDS: &str = "can dial in at ";
        gateway.process.wait_for_log(WORDS);
        let log = gateway.process.log();
        let address = log.split(WORDS).nth(1).unwrap().lines().next().unwrap();
        let mut stream = TcpStream::connect(address.parse::<SocketAddr>().unwrap()).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(registration).unwrap();
        Self(stream)
    }

    #[track_caller]
    fn expect(&mut self, request: &[u8]) {
        let mut frame = rtu(1, request);
        self.0.read_exact(&mut frame).unwrap();
        assert_eq!(frame, rtu(1, request));
    }

    #[track_caller]
    fn check(&mut self, client: &mut Client, unit: u8, value: u16) {
        client.send(unit, &read(3, value, 1));
        self.expect(&read(3, value, 1));
        self.0.write_all(&rtu(1, &registers([value]))).unwrap();
        assert_eq!(client.receive().2, registers([value]));
    }

    #[track_caller]
    fn expect_closed(&mut self) {
        match self.0.read(&mut [0]) {
            Ok(count) => assert_eq!(count, 0),
            Err(error) => assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset),
        }
    }
}

fn with_first_line(folder: &Folder) -> (Gateway, Modem) {
    let gateway = folder.gateway(TWO_LINES);
    // Both lines are then known at their address.
    for line in ["0/meter1", "0/{ hex"] {
        (gateway.process).wait_for_log(&format!("has dialled in for 127.0.0.1:{line}"));
    }
    let modem = Modem::dial(&gateway, b"meter1");
    gateway.wait_for_metric("line_up", &["line=\"a\""], 1);
    (gateway, modem)
}

#[test]
fn a_registration_picks_its_line_and_strangers_displace_none() {
    let folder = Folder::new();
    let (gateway, mut first) = with_first_line(&folder);
    let mut client = gateway.client();
    assert_eq!(client.ask(2, &read(3, 0, 1)), [0x83, 0x0A]);
    Modem::dial(&gateway, b"meter10").expect_closed();
    gateway
        .process
        .wait_for_log("no line has registration = \"meter10\"");
    let mut silent = Vec::from_iter((0..40).map(|_| Modem::dial(&gateway, b"")));
    silent[0].expect_closed();
    let mut second = Modem::dial(&gateway, &[MAC, &rtu(1, &registers([666]))].concat());
    gateway.wait_for_metric("line_up", &[], 2);
    first.check(&mut client, 1, 11);
    second.check(&mut client, 2, 22);
}

#[test]
fn a_new_connection_replaces_the_old_one_and_repeats_no_write() {
    let folder = Folder::new();
    let (gateway, mut old) = with_first_line(&folder);
    let mut client = gateway.client();
    client.send(1, &write(3, 4));
    old.expect(&write(3, 4));
    let mut new = Modem::dial(&gateway, b"meter1");
    assert_eq!(client.receive().2, [0x86, 0x0A]);
    old.expect_closed();
    new.check(&mut client, 1, 5);
}

#[test]
fn markers_are_skipped_around_exceptions_and_confirmations() {
    let folder = Folder::new();
    let (gateway, mut modem) = with_first_line(&folder);
    let mut client = gateway.client();
    for (request, reply) in [
        (read(3, 0, 3), [b"\x03\x06", &b"meter1"[..]].concat()),
        (read(3, 9, 1), vec![0x83, 2]),
        (write(0, 0), write(0, 0)),
    ] {
        client.send(1, &request);
        modem.expect(&request);
        let packet = [b"\0meter1", &rtu(1, &reply)[..], b"meter1\0"].concat();
        modem.0.write_all(&packet).unwrap();
        assert_eq!(client.receive().2, reply);
    }
    assert_eq!(gateway.metric("line_errors_total", &[]), 0.0);
}

#[test]
fn a_reload_keeps_the_connection_until_allow_shuts_it_out() {
    let folder = Folder::new();
    let (gateway, mut modem) = with_first_line(&folder);
    assert!(gateway.reload(&folder, &TWO_LINES.replace("retries = 2", "retries = 1")));
    modem.check(&mut gateway.client(), 1, 5);
    assert!(gateway.reload(
        &folder,
        &TWO_LINES.replace("retries = 2", "allow = \"192.0.2.0/24\"")
    ));
    modem.expect_closed();
    gateway.wait_for_metric("line_up", &[], 0);
    Modem::dial(&gateway, b"meter1").expect_closed();
    gateway
        .process
        .wait_for_log("it is not in its line's `allow`");
}

#[test]
fn check_refuses_lines_that_cannot_be_told_apart() {
    let folder = Folder::new();
    let second = "registration = { hex = \"9c:a5:25:01:02:03\" }";
    for (old, new, message) in [
        (second, "", "its own `registration`"),
        (
            second,
            "registration = \"meter1\"",
            "its own `registration`",
        ),
        (
            second,
            "registration = { hex = \"9c:a\" }",
            "two hex digits",
        ),
        (second, "registration = \"\"", "1 to 64 bytes"),
        ("retries = 2", "udp = true", "with `accept`"),
        (
            "127.0.0.1:0",
            "127.0.0.1:8899",
            "is already taken by line \"a\"",
        ),
    ] {
        folder.write("site.toml", &TWO_LINES.replace(old, new));
        folder.fails("check site.toml", 2, message);
    }
}

#[test]
fn refused_calls_are_counted_and_explain_a_line_that_is_down() {
    let folder = Folder::new();
    let gateway = folder.gateway(TWO_LINES);
    let codes = || {
        let causes = gateway.status()["lines"][0]["causes"]
            .as_array()
            .unwrap()
            .clone();
        Vec::from_iter(
            causes
                .iter()
                .map(|it| it["code"].as_str().unwrap().to_owned()),
        )
    };
    eventually("the line is down", || codes() == ["no_call"]);
    Modem::dial(&gateway, b"stable").expect_closed();
    let labels = ["line=\"a\"", "reason=\"unknown_registration\""];
    gateway.wait_for_metric("line_refused_calls_total", &labels, 1);
    assert_eq!(codes(), ["refused_calls", "no_call"]);
    assert!(
        gateway.status()["lines"][0]["findings"][0]
            .as_str()
            .unwrap()
            .contains("registration = \"stable\"")
    );
}
