//! The keys of each section of a site file.

pub const SITE: &[&str] = &["line", "listener", "virtual", "http"];
pub const LINE: &[&str] = &[
    "name",
    "port",
    "listen_only",
    "connect",
    "udp",
    "accept",
    "allow",
    "registration",
    "heartbeat",
    "connect_delay",
    "idle_timeout",
    "max_in_flight",
    "check_transaction_ids",
    "tls",
    "baud",
    "format",
    "mode",
    "piece_timeout",
    "broadcast_delay",
    "echo",
    "address_bytes",
    "queue_limit",
    "queue_timeout",
    "realtime_priority",
    "device",
];
pub const DEVICE_ENTRY: &[&str] = &[
    "address",
    "name",
    "profile",
    "point_metrics",
    "check_values",
    "poll",
    "poll_points",
];
/// Of a device. These may also stand on a line.
pub const TIMING: &[&str] = &[
    "timeout",
    "retries",
    "retry_writes",
    "late_reply_guard",
    "resync",
    "offline_after",
    "frame_gap",
    "request_interval",
];
/// Of a device, in its entry or its profile.
pub const DEVICE: &[&str] = &[
    "max_read_registers",
    "max_write_registers",
    "max_read_coils",
    "max_write_coils",
    "align",
    "align_offset",
    "keep_together",
    "clears_on_read",
    "no_write",
    "no_write_coils",
    "eeprom",
    "eeprom_coils",
    "eeprom_guard",
    "eeprom_endurance",
    "eeprom_writes_per_day",
    "check_requests",
    "check_confirmations",
    "write_function",
    "read_boundary",
    "read_alone",
    "baud",
    "format",
    "share_reads",
    "cache",
    "prefetch",
    "crc",
    "lrc",
    "ascii_start",
    "reply_from_new_address",
];
/// Those of `DEVICE` that list register addresses.
pub const REGISTER_RANGES: &[&str] = &[
    "keep_together",
    "clears_on_read",
    "read_alone",
    "no_write",
    "eeprom",
];
pub const LISTENER: &[&str] = &[
    "bind",
    "udp",
    "mode",
    "piece_timeout",
    "answer_within",
    "max_connections",
    "idle_timeout",
    "broadcast_reply",
    "allow",
    "read_only",
    "priority",
    "tls",
    "route",
    "write",
    "log_writes",
];
/// Of a listener on a serial port.
pub const LISTENER_PORT: &[&str] = &["port", "baud", "format", "echo"];
/// Of a line or a listener, if it has a serial port of its own.
pub const PORT: &[&str] = &[
    "direction",
    "direction_polarity",
    "delay_before_send",
    "delay_after_send",
    "gpio_chip",
    "gpio_line",
    "low_latency",
];
pub const ROUTE: &[&str] = &["units", "line", "first_address", "virtual"];
pub const WRITE: &[&str] = &[
    "units",
    "registers",
    "coils",
    "point",
    "min",
    "max",
    "from",
    "role",
];
pub const VIRTUAL: &[&str] = &["name", "block", "health"];
pub const HEALTH: &[&str] = &["at", "line", "address"];
/// Beside those of `HEALTH`.
pub const BLOCK: &[&str] = &["table", "start", "count", "points", "missing", "writable"];
pub const TLS: &[&str] = &["certificate", "key", "client_ca", "crl", "role"];
pub const LINE_TLS: &[&str] = &["ca", "certificate", "key", "name"];
pub const ROLE: &[&str] = &["name", "read", "write"];
pub const HTTP: &[&str] = &["bind", "allow", "hosts"];

/// The fix for a key that is no slip of the pen, in a section with the `known` keys.
pub fn advice_for(key: &str, known: &[&str]) -> Option<String> {
    let is_line = known.contains(&"format") && known.contains(&"port");
    let is_part_of_format = key == "parity" || key.ends_with("bits") && is_line;
    Some(match (key, homes_of(key)) {
        ("device", _) => "write [[line.device]], below its [[line]]".into(),
        ("route", _) => "write [[listener.route]], below its [[listener]]".into(),
        ("write", _) => "write [[listener.write]], below its [[listener]]".into(),
        ("block" | "health", _) => format!("write [[virtual.{key}]], below its [[virtual]]"),
        ("tls", _) => {
            "write [listener.tls] below its [[listener]], or [line.tls] below its [[line]]".into()
        }
        _ if is_part_of_format => {
            "give data bits, parity and stop bits together, like format = \"8E1\" in [[line]]"
                .into()
        }
        (_, homes) if homes.is_empty() => return None,
        (_, homes) => format!("move it into {}", homes.join(" or ")),
    })
}

/// The sections that a key belongs in.
fn homes_of(key: &str) -> Vec<&'static str> {
    let sections: [(&str, &[&[&str]]); 9] = [
        ("[[line]]", &[LINE, PORT, TIMING]),
        ("[[line.device]]", &[DEVICE_ENTRY, TIMING, DEVICE]),
        ("[[listener]]", &[LISTENER, LISTENER_PORT, PORT]),
        ("[[listener.route]]", &[ROUTE]),
        ("[[listener.write]]", &[&["registers", "coils", "from"]]),
        ("[[virtual.block]]", &[&["at", "missing", "writable"]]),
        ("[listener.tls]", &[TLS]),
        ("[line.tls]", &[&["ca", "certificate", "key"]]),
        ("[http]", &[HTTP]),
    ];
    sections
        .iter()
        .filter(|(_, keys)| keys.concat().contains(&key))
        .map(|(title, _)| *title)
        .collect()
}
