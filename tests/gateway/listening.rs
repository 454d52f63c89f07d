//! A line with `listen_only`, and `multidrop sniff`.

use std::fs;
use std::io::Write;
use std::net::TcpListener;
use std::path::Path;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::*;

/// A busy machine must not make a reply late, or cut a frame in two.
const PATIENT: &str = "listen_only = true\ntimeout = \"60s\"\npiece_timeout = \"20s\"\n";

fn exchange(address: u8, request: &[u8], reply: &[u8]) -> Vec<u8> {
    [rtu(address, request), rtu(address, reply)].concat()
}

fn tapped(folder: &Folder, keys: &str) -> (Line, Gateway) {
    let line = Line::plug(&folder.path("tty"));
    let gateway = folder.gateway(&Folder::site(&format!("{PATIENT}{keys}"), ""));
    gateway.wait_for_metric("line_up", &[], 1);
    (line, gateway)
}

fn rows(output: &str) -> Vec<Value> {
    output
        .lines()
        .map(|row| serde_json::from_str(row).unwrap())
        .collect()
}

#[test]
fn overheard_devices_and_values_appear_and_not_one_byte_is_sent() {
    let folder = Folder::new();
    let keys = "direction = \"rts\"\nretries = 2\nresync = true\n[[line.device]]\naddress = 2\nprofile = \"thermokon-wrf08\"\n\
                poll = \"10ms\"\ncache = \"10m\"\nprefetch = true";
    let (mut line, mut gateway) = tapped(&folder, keys);
    let temperature = [4, 2, 0, 213];
    line.send(&exchange(2, &read(4, 0x0102, 1), &temperature));
    line.send(&exchange(7, &read(3, 0, 3), &[0x83, 2]));
    gateway.wait_for_metric("requests_total", &["outcome=\"exception\""], 1);

    let mut client = gateway.client();
    assert_eq!(client.ask(2, &read(4, 0x0102, 1)), temperature);
    assert_eq!(client.ask(2, &read(4, 0x0103, 1)), [0x84, 0x0B]);
    assert_eq!(client.ask(2, &write(0x0203, 200)), [0x86, 1]);
    let status = &gateway.status()["lines"][0];
    let (room, stranger) = (&status["devices"][0], &status["devices"][1]);
    assert_eq!(
        (&room["state"], &room["values"][0]["value"]),
        (&json!("online"), &json!(21.3))
    );
    assert_eq!(
        (&stranger["address"], &stranger["state"]),
        (&json!(7), &json!("online"))
    );
    assert_eq!(status["causes"][0]["code"], "not_overheard");
    assert_eq!(gateway.metric("overheard_requests_total", &[]), 2.0);
    assert_eq!(gateway.metric("line_errors_total", &[]), 0.0);
    assert_eq!(
        gateway.metric("line_bytes_total", &["direction=\"sent\""]),
        0.0
    );

    let capture = gateway.raw_http(b"GET /capture.pcap HTTP/1.1\r\nHost: localhost\r\n\r\n");
    let body = capture.windows(4).position(|it| it == b"\r\n\r\n").unwrap() + 4;
    fs::write(folder.path("a.pcap"), &capture[body..]).unwrap();
    gateway.process.stop();
    assert!(
        folder
            .run("sniff --file a.pcap --config site.toml")
            .contains("temperature = 21.3")
    );
    assert!(gateway.process.log().contains("`poll` has no effect"));
    for command in [
        "read --address 2 0",
        "write --address 2 0 1",
        "scan",
        "doctor --address 2",
        "bench",
    ] {
        folder.fails(&format!("{command} --config site.toml"), 2, "only listens");
    }
    assert_eq!(line.unread(), b"");
}

#[test]
fn a_reload_turns_listening_on_and_off() {
    let folder = Folder::new();
    let (mut line, gateway) = tapped(&folder, "");
    let mut client = gateway.client();
    assert_eq!(client.ask(1, &read(3, 0, 1)), [0x83, 0x0B]);
    assert!(gateway.reload(
        &folder,
        &Folder::site(Folder::PATIENT_LINE, "answer_within = \"off\"")
    ));
    gateway.wait_for_metric("line_opens_total", &[], 2);
    client.send(1, &read(3, 0, 1));
    line.serve(1, &read(3, 0, 1), &registers([5]));
    assert_eq!(client.receive().2, registers([5]));
    assert!(gateway.reload(&folder, &Folder::site(PATIENT, "")));
    gateway.wait_for_metric("line_opens_total", &[], 3);
    assert_eq!(client.ask(1, &write(0, 1)), [0x86, 1]);
    assert_eq!(line.unread(), b"");
}

#[test]
fn a_serial_server_can_be_listened_to() {
    let (folder, server) = (Folder::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (address, bytes) = (
        server.local_addr().unwrap(),
        exchange(1, &read(3, 0, 2), &registers([8, 9])),
    );
    let keys = format!("mode = \"rtu\"\n{PATIENT}device = [{{ address = 1, cache = \"10m\" }}]");
    let site =
        Folder::site(&keys, "").replace("port = \"tty\"", &format!("connect = \"{address}\""));
    let mut gateway = folder.gateway(&site);
    let mut far_end = server.accept().unwrap().0;
    far_end.write_all(&bytes).unwrap();
    gateway.wait_for_metric("requests_total", &["outcome=\"ok\""], 1);
    assert_eq!(gateway.client().ask(1, &read(3, 1, 1)), registers([9]));
    gateway.process.stop();

    let mut sniff = folder.start(&format!("sniff --connect {address} --json"));
    server.accept().unwrap().0.write_all(&bytes).unwrap();
    assert_eq!(sniff.exit_code(), 1);
    assert!(sniff.log().contains("closed the connection"));
    let rows = rows(&sniff.output());
    assert_eq!(
        (&rows[1]["values"], &rows[2]["kind"]),
        (&json!([8, 9]), &json!("summary"))
    );
}

#[test]
fn check_says_what_listening_rules_out() {
    let folder = Folder::new();
    let check = |line: &str| {
        folder.write(
            "site.toml",
            &format!("[http]\nbind = \"127.0.0.1:0\"\n[[line]]\nlisten_only = true\n{line}"),
        );
    };
    check("port = \"tty\"");
    assert_eq!(
        folder.json("check site.toml")["lines"][0]["listen_only"],
        true
    );
    check("port = \"tty\"\n[[listener]]\nbind = \"127.0.0.1:0\"");
    folder.fails("check site.toml", 0, "no device has a `cache`");
    for far_end in ["", "mode = \"rtu\"\nudp = true"] {
        check(&format!("connect = \"192.0.2.1\"\n{far_end}"));
        folder.fails("check site.toml", 2, "cannot only listen");
    }
}

#[test]
fn sniff_finds_the_settings_and_its_capture_replays() {
    let folder = Folder::new();
    let _line = folder.simulate(
        "tty",
        "--baud 19200 --format 8N1 --check-parity --device 1-2 --master 100ms",
    );
    let mut sniff = folder.start("sniff --port tty --timeout 60s --json --pcap line.pcap");
    eventually("both have answered twice", || {
        sniff.output().matches("\"reply\"").count() >= 4
    });
    sniff.signal(Signal::INT);
    assert_eq!(sniff.exit_code(), 0);
    let live = rows(&sniff.output());
    let summary = live.last().unwrap();
    assert_eq!(
        (&summary["baud"], &summary["format"]),
        (&json!(19200), &json!("8N1"))
    );
    let asked = summary["requests"].as_array().unwrap().iter();
    let asked = Vec::from_iter(asked.map(|it| (it["address"].clone(), it["text"].clone())));
    assert_eq!(
        asked,
        [1, 2].map(|it| (json!(it), json!("read holding registers 0-9")))
    );

    let requests = |rows: &[Value]| {
        let requests = rows.iter().filter(|it| it["kind"] == "request");
        Vec::from_iter(requests.map(|it| (it["time"].clone(), it["hex"].clone())))
    };
    folder.fails("sniff --port absent --pcap line.pcap", 1, "does not exist");
    assert_eq!(
        requests(&rows(&folder.run("sniff --file line.pcap --json"))),
        requests(&live)
    );
}

#[test]
fn sniff_says_why_it_has_nothing_to_show() {
    let folder = Folder::new();
    let mut line = Line::plug(&folder.path("tty"));
    folder.fails("sniff --port tty --duration 50ms", 1, "no frame was heard");
    folder.fails("sniff --port absent", 1, "does not exist");
    folder.write("notes.txt", "01 03 00 00 00 02 FF FF");
    folder.fails("sniff --file notes.txt", 1, "no RTU or ASCII frame");
    folder.fails("sniff --port tty --pcap notes.txt", 2, "is no capture");
    folder.fails("sniff --file /dev/zero", 2, "larger than");
    assert_eq!(
        (line.unread(), folder.read("notes.txt").len()),
        (Vec::new(), 23)
    );
}

/// tests/captures/README.md says how to add one.
#[test]
fn every_capture_decodes_as_expected() {
    let (captures, folder) = (
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/captures"),
        Folder::new(),
    );
    let paths = fs::read_dir(captures).unwrap().map(|it| it.unwrap().path());
    let recordings = Vec::from_iter(paths.filter(|it| {
        it.extension()
            .is_some_and(|it| it != "expected" && it != "md")
    }));
    assert!(!recordings.is_empty());
    for path in recordings {
        let mut sniff = folder.spawn(multidrop().args(["sniff", "--file"]).arg(&path));
        assert_eq!(sniff.exit_code(), 0, "{}", path.display());
        let expected = fs::read_to_string(path.with_extension("expected")).unwrap();
        assert_eq!(sniff.output(), expected, "{}", path.display());
    }
}
