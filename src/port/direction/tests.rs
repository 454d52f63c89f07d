//! Direction control against a stand-in for the kernel.

use std::path::Path;

use super::*;
use crate::config::Line;
use crate::wire::Mode;

/// Records each call with its time in microseconds.
#[derive(Default)]
struct Bench {
    now: Moment,
    calls: Vec<(u128, &'static str)>,
    /// When the UART runs empty, if its driver can tell.
    empty_at: Option<Duration>,
    /// It says "busy" even before anything is written.
    never_empty: bool,
    is_usb: bool,
    write_fails: bool,
    rs485: Rs485,
    unsupported_flags: u32,
    fixed_flags: u32,
}

impl Bench {
    fn note(&mut self, call: &'static str) -> io::Result<()> {
        self.calls.push((self.now.0.as_micros(), call));
        Ok(())
    }
}

impl Hardware for Bench {
    fn now(&self) -> Moment {
        self.now
    }
    async fn wait_until(&mut self, at: Moment) -> io::Result<()> {
        self.now = self.now.max(at);
        Ok(())
    }
    fn write(&mut self, _: &[u8]) -> io::Result<()> {
        if self.write_fails {
            Err(io::ErrorKind::BrokenPipe.into())
        } else {
            self.note("write")
        }
    }
    fn set_signal(&mut self, high: bool) -> io::Result<()> {
        if self.rs485.flags & Rs485::ENABLED != 0 {
            return Ok(());
        }
        self.note(if high { "high" } else { "low" })
    }
    fn transmitter_is_empty(&mut self) -> io::Result<bool> {
        let is_idle = !self.never_empty && !self.calls.iter().any(|(_, call)| *call == "write");
        self.empty_at
            .map(|at| is_idle || self.now.0 >= at)
            .ok_or(io::ErrorKind::Unsupported.into())
    }
    fn is_usb(&self) -> bool {
        self.is_usb
    }
    fn rs485(&mut self) -> io::Result<Rs485> {
        Ok(self.rs485)
    }
    fn set_rs485(&mut self, settings: Rs485) -> io::Result<Rs485> {
        self.rs485 = Rs485 {
            flags: settings.flags & !self.unsupported_flags | self.fixed_flags,
            ..settings
        };
        Ok(self.rs485)
    }
    fn set_low_latency(&mut self) -> io::Result<()> {
        self.note("low latency")
            .and(Err(io::ErrorKind::Unsupported.into()))
    }
}

/// A character of 12 bits takes 1 ms.
fn port(control: DirectionControl) -> Port {
    let mut port = Line::new(Path::new("tty"), 12000, "8E2".parse().ok(), Mode::Rtu)
        .unwrap()
        .port()
        .unwrap()
        .clone();
    port.direction.control = control;
    port
}

async fn calls(mut bench: Bench, port: &Port) -> (bool, Vec<(u128, &'static str)>) {
    let switching = Switching::prepare(&mut bench, port).unwrap();
    bench.calls.clear();
    (
        switching
            .transmit(&mut bench, port.speed, &[0; 8])
            .await
            .is_ok(),
        bench.calls,
    )
}

#[tokio::test]
async fn the_signal_covers_the_whole_frame_with_parity_stop_bits_and_delays() {
    let mut port = port(DirectionControl::Gpio {
        chip: "chip".into(),
        line: 1,
    });
    port.direction.inverted = Some(true);
    port.direction.delay_before = Some(Duration::from_micros(300));
    port.direction.delay_after = Some(Duration::from_micros(50));
    let bench = Bench {
        empty_at: Some(Duration::ZERO),
        ..Bench::default()
    };
    assert_eq!(
        calls(bench, &port).await,
        (true, vec![(0, "low"), (300, "write"), (8350, "high")])
    );
}

#[tokio::test]
async fn a_slow_uart_is_waited_for_and_a_mute_one_gets_a_character_more() {
    let port = port(DirectionControl::Rts);
    let slow = Bench {
        empty_at: Some(Duration::from_micros(8600)),
        ..Bench::default()
    };
    assert_eq!(
        calls(slow, &port).await,
        (true, vec![(0, "high"), (0, "write"), (8750, "low")])
    );
    assert_eq!(
        calls(Bench::default(), &port).await,
        (true, vec![(0, "high"), (0, "write"), (9000, "low")])
    );
}

#[tokio::test]
async fn the_line_is_released_after_any_failure() {
    let port = port(DirectionControl::Rts);
    let broken = Bench {
        write_fails: true,
        ..Bench::default()
    };
    assert_eq!(
        calls(broken, &port).await,
        (false, vec![(0, "high"), (0, "low")])
    );
    let stuck = Bench {
        empty_at: Some(Duration::MAX),
        ..Bench::default()
    };
    assert_eq!(
        calls(stuck, &port).await,
        (false, vec![(0, "high"), (0, "write"), (108_250, "low")])
    );
}

#[test]
fn a_new_port_asks_for_low_latency_and_starts_out_receiving() {
    let mut bench = Bench::default();
    Switching::prepare(&mut bench, &port(DirectionControl::Rts)).unwrap();
    assert_eq!(bench.calls, [(0, "low latency"), (0, "low")]);
}

#[test]
fn kernel_mode_keeps_foreign_flags_and_notices_dropped_ones() {
    const TERMINATE_BUS: u32 = 1 << 5;
    let mut port = port(DirectionControl::Kernel);
    port.direction.inverted = Some(false);
    port.direction.delay_after = Some(Duration::from_micros(1200));
    let before = Rs485 {
        flags: TERMINATE_BUS | Rs485::RTS_AFTER_SEND,
        ..Rs485::default()
    };
    let mut bench = Bench {
        rs485: before,
        ..Bench::default()
    };
    Switching::prepare(&mut bench, &port).unwrap();
    let flags = TERMINATE_BUS | Rs485::ENABLED | Rs485::RTS_ON_SEND;
    assert_eq!(
        bench.rs485,
        Rs485 {
            flags,
            delay_after_ms: 2,
            ..before
        }
    );

    port.direction.inverted = Some(true);
    bench.unsupported_flags = Rs485::RTS_AFTER_SEND;
    assert!(
        Switching::prepare(&mut bench, &port)
            .unwrap_err()
            .contains("ignored the polarity")
    );
}

const DEVICE_TREE: Rs485 = Rs485 {
    flags: Rs485::ENABLED | Rs485::RTS_AFTER_SEND,
    delay_before_ms: 3,
    delay_after_ms: 4,
    reserved: [0; 5],
};

#[tokio::test]
async fn kernel_mode_keeps_what_the_site_does_not_set_and_counts_its_delay() {
    let mut port = port(DirectionControl::Kernel);
    let mut bench = Bench {
        rs485: DEVICE_TREE,
        ..Bench::default()
    };
    let switching = Switching::prepare(&mut bench, &port).unwrap();
    assert_eq!(bench.rs485, DEVICE_TREE);
    assert_eq!(
        switching
            .transmit(&mut bench, port.speed, &[0; 8])
            .await
            .unwrap()
            .0
            .as_millis(),
        3
    );

    port.direction.delay_after = Some(Duration::ZERO);
    let switching = Switching::prepare(&mut bench, &port).unwrap();
    assert_eq!(
        bench.rs485,
        Rs485 {
            delay_after_ms: 0,
            ..DEVICE_TREE
        }
    );
    switching.restore(&mut bench);
    assert_eq!(bench.rs485, DEVICE_TREE);
}

#[test]
fn rts_turns_the_kernels_mode_off_until_the_port_closes_or_says_that_it_cannot() {
    let mut port = port(DirectionControl::Rts);
    port.direction.inverted = Some(true);
    let mut bench = Bench {
        rs485: DEVICE_TREE,
        ..Bench::default()
    };
    let switching = Switching::prepare(&mut bench, &port).unwrap();
    assert_eq!(bench.calls, [(0, "low latency"), (0, "high")]);
    switching.restore(&mut bench);
    assert_eq!(bench.rs485, DEVICE_TREE);

    bench.fixed_flags = Rs485::ENABLED;
    assert!(
        Switching::prepare(&mut bench, &port)
            .unwrap_err()
            .contains("stays in RS-485 mode")
    );
}

#[test]
fn rts_is_left_to_the_kernel_where_only_that_knows_of_a_low_polarity() {
    let mut bench = Bench {
        rs485: DEVICE_TREE,
        ..Bench::default()
    };
    let switching = Switching::prepare(&mut bench, &port(DirectionControl::Rts)).unwrap();
    assert_eq!((bench.rs485, switching.sending_level), (DEVICE_TREE, None));
}

#[tokio::test]
async fn a_drivers_useless_or_stale_answer_gives_way_to_the_computed_time() {
    let port = port(DirectionControl::Rts);
    for (is_usb, never_empty, empty_at, released) in [
        (false, true, Duration::MAX, 9000),
        (true, true, Duration::MAX, 9000),
        (true, false, Duration::ZERO, 9000),
        (true, false, Duration::from_millis(24), 10_000),
    ] {
        let bench = Bench {
            is_usb,
            never_empty,
            empty_at: Some(empty_at),
            ..Bench::default()
        };
        assert_eq!(
            calls(bench, &port).await,
            (true, vec![(0, "high"), (0, "write"), (released, "low")])
        );
    }
}

#[test]
fn a_port_that_only_listens_lowers_rts_even_if_it_cannot_be_switched_as_asked() {
    for control in [
        DirectionControl::Auto,
        DirectionControl::Rts,
        DirectionControl::Kernel,
    ] {
        let mut port = port(control);
        (port.is_read_only, port.low_latency) = (true, false);
        let mut bench = Bench {
            unsupported_flags: Rs485::ENABLED,
            ..Bench::default()
        };
        Switching::prepare(&mut bench, &port).unwrap();
        assert_eq!(bench.calls, [(0, "low")]);
    }
}
