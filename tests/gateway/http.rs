//! Status, metrics and the HTTP server's manners.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use serde_json::{Value, json};

use crate::support::*;

#[test]
fn status_and_traffic_tell_what_happened() {
    let folder = Folder::new();
    let absent = "[[line.device]]\naddress = 9\ntimeout = \"10ms\"\noffline_after = 1";
    let (_simulator, gateway) = folder.simulated("", absent, "");
    let mut client = gateway.client();
    client.check(1, 0, 2);
    client.ask(9, &read(3, 0, 1));
    let status = gateway.status();
    let (line, listener) = (&status["lines"][0], &status["listeners"][0]);
    assert_eq!(
        (&line["state"], &line["port"]),
        (&json!("up"), &json!("tty"))
    );
    assert_eq!(
        (&line["devices"][0]["state"], &line["devices"][1]["state"]),
        (&json!("online"), &json!("offline"))
    );
    assert_eq!(line["devices"][1]["requests"], json!({ "timeout": 1 }));
    assert!(
        line["findings"][0]
            .as_str()
            .unwrap()
            .contains("No answer from device 9"),
        "{line}"
    );
    assert_eq!(line["devices"][1]["faults"], json!({ "timeout": 1 }));
    assert_eq!(status["summary"], json!({ "devices": 2, "online": 1 }));
    assert_eq!(
        status["events"][0]["text"],
        "Device 9 on line a went offline."
    );
    assert_eq!(listener["port"], client.socket.peer_addr().unwrap().port());
    assert_eq!(
        listener["clients"][0]["peer"],
        client.socket.local_addr().unwrap().to_string()
    );
    assert_eq!(
        listener["routes"],
        json!([{ "units": "0-255", "line": "a", "addresses": "0-255" }])
    );
    assert_eq!(
        (
            gateway.metric("device_up", &["\"1\""]),
            gateway.metric("device_up", &["\"9\""])
        ),
        (1.0, 0.0)
    );
    assert!(gateway.metric("device_last_reply_age_seconds", &["\"1\""]) > 0.0);

    let frames: Value = serde_json::from_str(&gateway.get("/api/traffic?after=1")).unwrap();
    assert_eq!(
        (&frames[0]["text"], &frames[1]["hex"]),
        (&json!("values 0 1"), &json!("09 03 00 00 00 01 85 42"))
    );
    assert_eq!(gateway.get("/healthz"), "ok\n");
}

const ROOM: &str = "[points.holding]
    temperature = { address = 213, type = 'i16', scale = 0.1, unit = '°C' }
    energy = { address = 214, type = 'u32' }";

#[test]
fn a_devices_history_has_its_values_their_course_and_its_traffic_by_name() {
    let folder = Folder::new();
    folder.write("room.toml", ROOM);
    let device = "[[line.device]]\naddress = 1\nname = 'Hall'\nprofile = 'room.toml'";
    let _simulator = folder.simulate("tty", "--device 1-2");
    let gateway = folder.gateway(&Folder::site(device, "").replace("\"a\"", "'ä & b'"));
    let mut client = gateway.client();
    client.check(1, 213, 2);
    client.check(2, 213, 2);
    let json = |path: &str| serde_json::from_str::<Value>(&gateway.get(path)).unwrap();
    let history = || json("/api/history?line=%C3%A4%20%26%20b&address=1");
    eventually("a sample", || {
        history()["courses"]["temperature"][0][1] == 21.3
    });
    let history = history();
    assert_eq!(history["values"][0]["text"], "21.3 °C");
    assert!(history["response_ms"][0][1].as_f64().unwrap() > 0.0);
    let frames = history["frames"].as_array().unwrap().iter();
    assert_eq!(
        Vec::from_iter(frames.map(|it| json!([it["name"], it["points"]]))),
        [
            // Half of the energy is no value.
            json!(["Hall", ["temperature = 21.3 °C", "energy"]]),
            json!(["Hall", ["temperature", "energy"]])
        ]
    );
    let values = |path| json(path)["lines"][0]["devices"][0]["values"].clone();
    assert_eq!(values("/api/status")[0]["value"], 21.3);
    assert_eq!(values("/api/status?values=false"), json!([]));
}

#[test]
fn a_damaged_reply_is_one_fault_and_an_unknown_state_has_a_reason() {
    let folder = Folder::new();
    let _simulator = folder.simulate("tty", "--device 1-3 --fault checksum@1");
    let devices = "[[line.device]]\naddress = '1-3'\ntimeout = '1s'\nretries = 0";
    let gateway = folder.gateway(&Folder::site(
        devices,
        "route = { units = '1-2', line = 'a' }",
    ));
    gateway.client().ask(1, &read(3, 0, 1));
    let line = &gateway.status()["lines"][0];
    let devices = &line["devices"];
    assert_eq!(
        json!([
            devices[0]["requests"],
            devices[0]["errors"],
            devices[0]["faults"],
            line["faults"]
        ]),
        json!([{ "corrupt": 1 }, { "checksum": 1 }, { "checksum": 1 }, {}])
    );
    assert_eq!(
        [0, 1, 2].map(|index| devices[index]["state_reason"].as_str()),
        [
            None,
            Some("No request has been sent to it yet, and it has no `poll`."),
            Some("No listener leads to it, and it has no `poll`.")
        ]
    );
}

#[test]
fn events_tell_of_ports_and_reloads_through_a_flood_of_refused_writes() {
    let folder = Folder::new();
    let site = Folder::site("", "read_only = true");
    let gateway = folder.gateway(&site);
    let count = |kind: &str| {
        let status = gateway.status();
        let events = status["events"].as_array().unwrap().iter();
        events.filter(|it| it["kind"] == kind).count()
    };
    eventually("the port is missed", || count("port_lost") == 1);
    let _simulator = folder.simulate("tty", "--device 1");
    eventually("the port is back", || count("port_back") == 1);
    assert!(!gateway.reload(&folder, "nonsense"));
    assert!(gateway.reload(&folder, &site));
    let mut client = gateway.client();
    for unit in 1..=200 {
        client.ask(unit, &write(5, 1));
    }
    eventually("the last write is the newest event", || {
        let newest = gateway.status()["events"][0]["text"].to_string();
        newest.contains("to device 200 on line a was refused")
    });
    assert_eq!(
        [
            "port_lost",
            "port_back",
            "reload_failed",
            "reloaded",
            "write_refused"
        ]
        .map(count),
        [1, 1, 1, 1, 16]
    );
}

#[test]
fn names_stay_text() {
    let (folder, name) = (Folder::new(), r#"<b>"x\"\\"#);
    let gateway = folder.gateway(&Folder::site("", "").replace("\"a\"", &format!("'{name}'")));
    assert_eq!(gateway.status()["lines"][0]["name"], name);
    assert!(
        gateway
            .get("/metrics")
            .contains(r#"multidrop_line_up{line="<b>\"x\\\"\\\\"} 0"#)
    );
    assert!(!gateway.get("/").contains("<b>\"x"));
}

#[test]
fn it_is_read_only_and_survives_junk_and_dawdlers() {
    let folder = Folder::new();
    let gateway = folder.gateway(&Folder::site("", ""));
    let endless = format!("GET /{}", "a".repeat(40_000));
    for (request, status) in [
        (
            "POST /api/status HTTP/1.1\r\nContent-Length: 2\r\n\r\n{}",
            405,
        ),
        ("GET /../etc/passwd HTTP/1.1\r\n\r\n", 404),
        ("GET /api/traffic?after=x HTTP/1.0\r\n\r\n", 400),
        ("GET /api/status?values=x HTTP/1.0\r\n\r\n", 400),
        (
            "GET /api/history?line=a&address=65536 HTTP/1.0\r\n\r\n",
            400,
        ),
        ("GET /api/history?line=%FF%&address=1 HTTP/1.0\r\n\r\n", 404),
        ("\x16\x03\x01\x02\x00", 400),
        (&endless, 400),
    ] {
        assert!(
            gateway
                .raw_http(request.as_bytes())
                .starts_with(format!("HTTP/1.1 {status}").as_bytes()),
            "{request:.40}"
        );
    }
    assert!(
        gateway
            .raw_http(b"HEAD / HTTP/1.1\r\n\r\n")
            .ends_with(b"\r\n\r\n")
    );
    let dawdle = |_| {
        TcpStream::connect(gateway.http)
            .and_then(|mut socket| socket.write_all(b"GET /").map(|()| socket))
    };
    let _dawdlers: Vec<_> = (0..100).map(dawdle).collect();
    assert_eq!(gateway.get("/healthz"), "ok\n");
}

/// The reference is a promise: it may name no metric that is gone, and omit none.
#[test]
fn the_metrics_are_exactly_those_in_the_reference() {
    let folder = Folder::new();
    let device = "[[line.device]]\naddress = 1\nprofile = \"thermokon-wrf04\"\nshare_reads = true\ncache = \"1s\"\nprefetch = true\nrequest_interval = \"1ms\"\n[[line.device]]\naddress = 2\ntimeout = \"auto\"\nresync = true\nretries = 1\nprofile = \"one.toml\"\npoint_metrics = \"1h\"\nname = \"second\"";
    folder.write("one.toml", "[points.holding]\nfirst = { address = 0 }");
    let listeners = "priority = \"high\"\n[[listener]]\nbind = \"127.0.0.1:0\"\nmode = \"rtu\"\n[[virtual]]\nname = \"v\"\nhealth = { at = 0, address = 1 }";
    let (mut line, gateway) = crate::serving::scripted(&folder, device, listeners);
    gateway.wait_for_metric("line_up", &[], 1);
    let (mut client, request) = (gateway.client(), read(3, 0, 1));
    client.send(1, &request);
    line.serve(1, &request, &registers([1]));
    assert_eq!(client.receive().2, registers([1]));
    // One slow reply makes the learning start anew.
    eventually("a timeout is learnt", || {
        client.send(2, &request);
        line.expect(&rtu(2, &request));
        let is_learnt = gateway.metric("device_learnt_timeout_seconds", &[]) > 0.0;
        if is_learnt {
            // A busy machine could miss so short a timeout. The retry has the whole one.
            line.expect(&rtu(2, &request));
        }
        line.send(&rtu(2, &registers([2])));
        assert_eq!(client.receive().2, registers([2]));
        is_learnt
    });

    let polled = folder
        .read("site.toml")
        .replace("\"second\"", "\"second\"\npoll = \"1h\"");
    assert!(gateway.reload(&folder, &polled));
    let mut tap = Line::plug(&folder.path("tap"));
    let others = "http.bind = '127.0.0.1:0'\nline = [{ port = 'tap', listen_only = true }, { accept = '127.0.0.1:0' }]";
    let second = folder.gateway(others);
    second.wait_for_metric("line_up", &[], 1);
    second.process.wait_for_log("can dial in");
    tap.send(&rtu(1, &request));
    second.wait_for_metric("overheard_requests_total", &[], 1);
    let text = gateway.get("/metrics") + &second.get("/metrics");
    let mut served: Vec<&str> = text
        .lines()
        .filter_map(|row| row.strip_prefix("# TYPE multidrop_")?.split(' ').next())
        .collect();
    let reference = include_str!("../../docs/metrics.md");
    let mut documented: Vec<&str> = reference
        .lines()
        .filter_map(|row| row.strip_prefix("| `multidrop_")?.split('`').next())
        .collect();
    served.sort_unstable();
    served.dedup();
    documented.sort_unstable();
    assert_eq!(served, documented);
    assert!(text.contains("# TYPE multidrop_line_busy_seconds_total counter"));
}

/// The line or listener, unit and transaction id of each packet.
fn captured(gateway: &Gateway) -> Vec<(u8, u8, u16)> {
    let response = gateway.raw_http(b"GET /capture.pcap HTTP/1.1\r\nHost: localhost\r\n\r\n");
    let head = response.windows(4).position(|it| it == b"\r\n\r\n");
    let (mut rest, mut packets) = (&response[head.unwrap() + 4 + 24..], Vec::new());
    while !rest.is_empty() {
        let packet;
        (packet, rest) = rest[16..].split_at(rest[11].into());
        let transaction = u16::from_be_bytes([packet[56], packet[57]]);
        packets.push((packet[17], packet[62], transaction));
    }
    packets
}

#[test]
fn a_capture_pairs_replies_with_their_requests_where_exchanges_overlap() {
    let (folder, device) = (Folder::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let far_end = format!("connect = \"{}\"", device.local_addr().unwrap());
    let site = Folder::site("max_in_flight = 2\ntimeout = \"20s\"", "mode = \"rtu\"");
    let gateway = folder.gateway(&site.replace("port = \"tty\"", &far_end));
    let (mut device, _) = device.accept().unwrap();
    device.set_read_timeout(Some(PATIENCE)).unwrap();
    gateway.wait_for_metric("line_up", &[], 1);
    // Requests overlap only once the connection has carried two replies.
    for units in [&[1][..], &[2], &[3, 4]] {
        let asked = Vec::from_iter(units.iter().map(|&unit| {
            let (mut client, mut request) = (gateway.client(), [0; 12]);
            client.socket.write_all(&rtu(unit, &read(3, 0, 1))).unwrap();
            device.read_exact(&mut request).unwrap();
            let transaction = u16::from_be_bytes([request[0], request[1]]);
            (client, mbap(transaction, unit, &registers([0])))
        }));
        for (mut client, reply) in asked {
            device.write_all(&reply).unwrap();
            client.socket.read_exact(&mut [0; 7]).unwrap();
        }
    }
    gateway.wait_for_metric("listener_frames_total", &["kind=\"reply\""], 4);
    let packets = captured(&gateway);
    assert_eq!(packets.len(), 16);
    for (place, unit, transaction) in &packets {
        for other in packets.iter().filter(|other| other.0 == *place) {
            assert_eq!(other.1 == *unit, other.2 == *transaction, "{packets:?}");
        }
    }
}

#[test]
fn health_finds_a_working_gateway_whatever_allow_and_the_site_file_now_say() {
    let folder = Folder::new();
    let site = Folder::site("", "").replace("[http]", "[http]\nallow = []");
    let mut gateway = folder.gateway(&site);
    assert_eq!(folder.run(&format!("health {}", gateway.http)), "ok\n");
    for path in ["/", "/metrics", "/api/traffic", "/healthz/../metrics"] {
        let request = format!("GET {path} HTTP/1.1\r\n\r\n");
        assert_eq!(gateway.raw_http(request.as_bytes()), b"");
    }

    folder.write("site.toml", &site.replace("name", "nmae"));
    let health = |folder: &Folder| {
        let mut command = multidrop();
        folder
            .spawn(command.arg("health").env("MULTIDROP_CONFIG", "./site.toml"))
            .exit_code()
    };
    assert_eq!(health(&folder), 0);
    assert_eq!(health(&Folder::new()), 1, "another folder's file");
    gateway.process.signal(rustix::process::Signal::STOP);
    assert_eq!(health(&folder), 1, "it stands still");
    gateway.process.signal(rustix::process::Signal::CONT);
    gateway.process.stop();
    assert_eq!(health(&folder), 1);
}
