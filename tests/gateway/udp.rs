//! Lines and listeners on UDP, whose other end the test plays.

use std::net::{SocketAddr, UdpSocket};

use crate::support::*;

type Framing = fn(u16, u8, &[u8]) -> Vec<u8>;

const FRAMINGS: [(&str, Framing); 3] = [
    ("tcp", mbap),
    ("rtu", |_, unit, pdu| rtu(unit, pdu)),
    ("ascii", |_, unit, pdu| ascii(unit, pdu)),
];

fn socket() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

fn receive(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
    let mut buffer = [0; 1024];
    let (count, sender) = socket.recv_from(&mut buffer).unwrap();
    (buffer[..count].to_vec(), sender)
}

fn master(gateway: &Gateway) -> UdpSocket {
    let port = gateway.status()["listeners"][0]["port"].as_u64().unwrap();
    let socket = socket();
    socket.connect(("127.0.0.1", port as u16)).unwrap();
    socket
}

fn ask(master: &UdpSocket, frame: &[u8]) -> Vec<u8> {
    master.send(frame).unwrap();
    receive(master).0
}

fn line_to(device: &UdpSocket, keys: &str) -> String {
    let connect = format!("connect = \"{}\"\nudp = true", device.local_addr().unwrap());
    Folder::site(&format!("timeout = \"20s\"\n{keys}"), "").replace("port = \"tty\"", &connect)
}

#[test]
fn a_line_takes_neither_a_repeated_datagram_nor_a_strangers() {
    for (mode, frame) in FRAMINGS {
        let (folder, device, stranger) = (Folder::new(), socket(), socket());
        let gateway = folder.gateway(&line_to(&device, &format!("mode = \"{mode}\"")));
        gateway.wait_for_metric("line_up", &[], 1);
        let (mut client, mut earlier) = (gateway.client(), Vec::new());
        for count in [1, 2, 125] {
            client.send(1, &read(3, 0, count));
            let (request, sender) = receive(&device);
            let transaction = u16::from_be_bytes([request[0], request[1]]);
            assert_eq!(request, frame(transaction, 1, &read(3, 0, count)));
            let forged = frame(transaction, 1, &registers((0..count).map(|_| 666)));
            stranger.send_to(&forged, sender).unwrap();
            device.send_to(&earlier, sender).unwrap();
            earlier = frame(transaction, 1, &registers(0..count));
            device.send_to(&earlier, sender).unwrap();
            assert_eq!(client.receive().2, registers(0..count), "{mode}");
        }
    }
}

#[test]
fn a_modbus_tcp_frame_is_not_joined_from_two_datagrams() {
    let (folder, device) = (Folder::new(), socket());
    let gateway = folder.gateway(&line_to(&device, ""));
    gateway.wait_for_metric("line_up", &[], 1);
    let mut client = gateway.client();
    client.send(1, &read(3, 0, 2));
    let (request, sender) = receive(&device);
    let reply = mbap(
        u16::from_be_bytes([request[0], request[1]]),
        1,
        &registers([1, 2]),
    );
    for datagram in [&reply[..reply.len() - 2], &[9, 9], &reply] {
        device.send_to(datagram, sender).unwrap();
    }
    assert_eq!(client.receive().2, registers([1, 2]));
}

#[test]
fn a_port_on_which_nothing_listens_is_named() {
    let (folder, device) = (Folder::new(), socket());
    // It keeps its port, and takes nothing from the gateway.
    device.connect(device.local_addr().unwrap()).unwrap();
    let gateway = folder.gateway(&line_to(&device, "").replace("20s", "100ms"));
    gateway.wait_for_metric("line_up", &[], 1);
    assert_eq!(gateway.client().ask(1, &read(3, 0, 1)), [0x83, 0x0B]);
    gateway
        .process
        .wait_for_log("check the address and port, and that it is set to UDP");
}

#[test]
fn a_write_that_comes_twice_while_it_is_in_hand_is_carried_out_once() {
    for (mode, frame) in FRAMINGS {
        let folder = Folder::new();
        let mut line = Line::plug(&folder.path("tty"));
        let keys = format!(
            "udp = true\nmode = \"{mode}\"\nanswer_within = \"off\"\nroute = [{{ units = 1, line = \"a\" }}]"
        );
        let line_keys = format!("{}echo = false", Folder::PATIENT_LINE);
        let gateway = folder.gateway(&Folder::site(&line_keys, &keys));
        gateway.wait_for_metric("line_up", &[], 1);
        let (first, second) = (master(&gateway), master(&gateway));
        let request = frame(7, 1, &write(3, 4));
        for _ in 0..2 {
            first.send(&request).unwrap();
        }
        // One socket takes both masters' datagrams in order, so the copy has arrived by this answer.
        assert_eq!(
            ask(&second, &frame(1, 250, &read(3, 0, 1))),
            frame(1, 250, &[0x83, 0x0A])
        );
        line.expect(&rtu(1, &write(3, 4)));
        line.confirm(&rtu(1, &write(3, 4)));
        assert_eq!(receive(&first).0, request, "{mode}");
        first.send(&frame(8, 1, &read(3, 3, 1))).unwrap();
        line.serve(1, &read(3, 3, 1), &registers([4]));
        assert_eq!(receive(&first).0, frame(8, 1, &registers([4])), "{mode}");
    }
}

#[test]
fn a_listener_keeps_its_rules_and_its_peers_bounded() {
    let folder = Folder::new();
    let keys = "udp = true\nmax_connections = 2\nwrite = [{ units = 1, registers = 5, max = 9 }]";
    let (_simulator, gateway) = folder.simulated("--device 1", "", keys);
    gateway
        .process
        .wait_for_log("a sender's address can be forged");
    gateway.wait_for_metric("line_up", &[], 1);
    let masters = [(); 5].map(|()| master(&gateway));
    for master in &masters {
        master.send(b"rubbish").unwrap();
        master.send(&mbap(9, 1, &[0x83, 1])).unwrap();
        assert_eq!(
            ask(master, &mbap(1, 1, &write(5, 9))),
            mbap(1, 1, &write(5, 9))
        );
        assert_eq!(ask(master, &mbap(2, 1, &write(6, 9)))[7], 0x86);
    }
    let clients = || {
        gateway.status()["listeners"][0]["clients"]
            .as_array()
            .unwrap()
            .len()
    };
    assert_eq!(clients(), 2);

    let site = |keys| Folder::site(Folder::PATIENT_LINE, &format!("udp = true\n{keys}"));
    assert!(gateway.reload(&folder, &site("read_only = true\nidle_timeout = \"100ms\"")));
    assert_eq!(
        ask(&masters[0], &mbap(3, 1, &write(5, 1))),
        mbap(3, 1, &[0x86, 1])
    );
    eventually("silent peers are forgotten", || clients() == 0);
    assert!(gateway.reload(&folder, &site("allow = [\"192.0.2.0/24\"]")));
    masters[0].send(&mbap(4, 1, &read(3, 0, 1))).unwrap();
    gateway.wait_for_metric("refusals_total", &["reason=\"allow\""], 1);
}

#[test]
fn tcp_and_udp_may_share_a_port_but_not_two_of_a_kind() {
    let folder = Folder::new();
    let site = |first: bool, second: bool| {
        let listener = |udp| format!("[[listener]]\nbind = \"127.0.0.1:502\"\nudp = {udp}\n");
        let text = format!(
            "[[line]]\nport = \"tty\"\n{}{}",
            listener(first),
            listener(second)
        );
        folder.write("site.toml", &text);
    };
    site(false, true);
    assert!(folder.run("check site.toml").contains("127.0.0.1:502/udp"));
    site(true, true);
    folder.fails("check site.toml", 2, "is already taken");
}

#[test]
fn commands_take_udp_as_a_flag_and_name_a_far_end_that_stays_silent() {
    let folder = Folder::new();
    let silent = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let far_end = format!(
        "--connect {} --udp --timeout 50ms",
        silent.local_addr().unwrap()
    );
    folder.fails(
        &format!("read {far_end} --address 1 7"),
        1,
        "No datagram comes back",
    );
    let mut datagram = [0; 64];
    silent.set_read_timeout(Some(PATIENCE)).unwrap();
    let len = silent.recv(&mut datagram).unwrap();
    assert_eq!(datagram[7..len], read(3, 7, 1));
}
