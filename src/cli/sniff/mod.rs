//! `multidrop sniff`.

mod file;
mod live;
mod printer;

use std::future::pending;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use clap::ArgGroup;
use tokio_util::sync::CancellationToken;

use self::live::{Heard, Unknown};
use self::printer::Printer;
use crate::ask::far_end::FarEndOptions;
use crate::ask::format_and_mode::{FormatAndMode, LineMode};
use crate::ask::probe::search;
use crate::ask::target::Target;
use crate::config::{Endpoint, Line, profile, value};
use crate::console::output::remark;
use crate::console::{Done, Failure};
use crate::gateway::service::StopSignals;
use crate::settings::Timeout;
use crate::sniff::Decoder;
use crate::system::clock;
use crate::wire::{Mode, Span};

const EXAMPLES: &str = "\
It never sends. On a port it finds the baud rate, format and mode that you leave out. Times are in UTC.

Examples:
  multidrop sniff --port /dev/ttyUSB0
  multidrop sniff --port /dev/ttyUSB0 --baud 9600 --format 8E1 --profile 1=eastron-sdm630 --pcap line.pcap
  multidrop sniff --connect 192.0.2.7:4001 --baud 19200 --duration 1m --summary
  multidrop sniff --file line.pcap --config site.toml
  echo '01 03 00 00 00 02 C4 0B' | multidrop sniff --file -";

/// Show what another master and its devices say on a line, or decode a capture or hex dump
#[derive(clap::Args)]
#[command(mut_arg("format", |it| it.help("Data bits, parity and stop bits, like 8E1")), mut_arg("mode", |it| it.help("rtu or ascii")))]
#[command(after_help = EXAMPLES, group = ArgGroup::new("source").args(["port", "connect", "config", "file"]).required(true).multiple(true))]
pub struct Args {
    /// A serial port on that line
    #[arg(long, value_name = "PATH", conflicts_with_all = ["connect", "config", "file"], value_parser = value::serial_port)]
    port: Option<PathBuf>,
    /// A transparent serial server on that line
    #[arg(long, value_name = "HOST:PORT", conflicts_with_all = ["config", "file"], value_parser = FarEndOptions::checked_name)]
    connect: Option<String>,
    /// A capture of multidrop's, or a hex dump. "-" reads what is pasted or piped in
    #[arg(long, value_name = "FILE")]
    file: Option<PathBuf>,
    /// Take the line, and its devices' names and profiles, from a site file
    #[arg(long, value_name = "FILE", conflicts_with_all = ["baud", "format", "mode"])]
    config: Option<PathBuf>,
    /// Which line of that file
    #[arg(long, value_name = "NAME", requires = "config")]
    line: Option<String>,
    /// The baud rate. For a file or a serial server it serves to work out the line's load
    #[arg(long, value_parser = value::baud)]
    baud: Option<u32>,
    #[command(flatten)]
    format_and_mode: FormatAndMode,
    /// Show values by name, like 1-4=eastron-sdm630. Without addresses it is for every device. May be repeated
    #[arg(long = "profile", value_name = "[ADDRESSES=]PROFILE", conflicts_with = "config", value_parser = parse_profile)]
    profiles: Vec<(Vec<Span>, String)>,
    /// At least the master's own timeout. A reply can be a late one for twice this time [default: 1s]
    #[arg(long, value_name = "DURATION", value_parser = value::timeout)]
    timeout: Option<Duration>,
    /// The longest pause inside a frame [default: 50ms for RTU, 1s for ASCII]
    #[arg(long, value_name = "DURATION", value_parser = value::timeout)]
    piece_timeout: Option<Duration>,
    /// End after this time, like 30s, and not at Ctrl-C
    #[arg(long, value_name = "DURATION", conflicts_with = "file", value_parser = value::duration(Duration::from_millis(1), Duration::from_secs(366 * 86_400)))]
    duration: Option<Duration>,
    #[command(flatten)]
    output: printer::Options,
}

fn parse_profile(text: &str) -> Result<(Vec<Span>, String), String> {
    match text.split_once('=') {
        Some((addresses, name)) => Ok((value::spans(addresses, 1, u16::MAX)?, name.into())),
        None => Ok((vec![Span::between(1, u16::MAX)], text.into())),
    }
}

impl Args {
    fn target(&self) -> Target {
        Target {
            port: self.port.clone(),
            far_end: FarEndOptions::connecting_to(self.connect.clone()),
            config: self.config.clone(),
            line: self.line.clone(),
            format_and_mode: self.format_and_mode.clone(),
            timeout: self.timeout.map(Timeout::Fixed),
            piece_timeout: self.piece_timeout,
            ..Target::default()
        }
    }

    /// One for some addresses goes before one for all.
    fn with_profiles(&self, mut line: Line) -> Done<Line> {
        let mut entries = Vec::new();
        for (spans, name) in &self.profiles {
            let source = profile::find(name, Path::new(name))
                .map_err(|(cause, fix)| Failure::Usage(format!("{cause}; {fix}")))?;
            let device = Arc::new(profile::read(&source, &line.bus)?);
            entries.extend(spans.iter().map(|span| (*span, Arc::clone(&device))));
        }
        entries.sort_by_key(|(span, _)| span.len());
        line.bus.devices.splice(..0, entries);
        if let Some(timeout) = self.timeout {
            line.edit_devices(|device| device.set_timeout(Timeout::Fixed(timeout)));
        }
        Ok(line)
    }

    fn live_line(&self) -> Done<(Line, Option<Unknown>)> {
        let (mut target, mode) = (self.target(), self.format_and_mode.serial_mode()?);
        let format = self.format_and_mode.format;
        let speeds = match self.port {
            Some(_) => search::speeds(self.baud, format, mode),
            None => Vec::new(),
        };
        let first = speeds.first().copied();
        let has_seven_bits = first
            .map(|it| it.format)
            .or(format)
            .is_some_and(|it| it.data_bits == 7);
        target.format_and_mode.format = first.map(|it| it.format).or(format);
        target.format_and_mode.default_to(if has_seven_bits {
            Mode::Ascii
        } else {
            Mode::Rtu
        });
        let mut line =
            self.with_profiles(target.line(first.map(|it| it.baud).or(self.baud), None)?)?;
        line.only_listen().map_err(|cause| {
            Failure::Usage(format!("cannot listen to line \"{}\": {cause}", line.name))
        })?;
        if matches!(line.endpoint, Endpoint::FarEnd(_))
            && self.config.is_none()
            && self.baud.is_none()
        {
            line.bus.forget_speed();
        }
        let is_known = self.config.is_some() || speeds.len() < 2 && mode.is_some();
        Ok((line, (!is_known).then_some(Unknown { speeds, mode })))
    }
}

pub async fn run(args: Args) -> Done {
    if args.format_and_mode.mode == Some(LineMode::Tcp) {
        return Err(Failure::Usage(
            "sniff decodes RTU and ASCII; for Modbus TCP, use Wireshark".into(),
        ));
    }
    if let Some(path) = &args.file {
        return file::run(&args, path);
    }
    let (mut signals, stop) = (StopSignals::new()?, CancellationToken::new());
    let (line, unknown) = args.live_line()?;
    let (name, mut printer) = (line.name.clone(), Printer::new(&args.output, false)?);
    let since_1970 = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default();
    let origin = Some(since_1970.saturating_sub(clock::now().0));
    let (mut decoder, mut has_begun) = (Decoder::new(line.bus.clone(), origin), false);
    let mut all_heard = live::listen(line, unknown, stop.clone())?;
    let mut end = std::pin::pin!(async {
        match args.duration {
            Some(duration) => tokio::time::sleep(duration).await,
            None => pending().await,
        }
    });
    let (mut failure, mut has_bytes, mut is_over) = (None, false, false);
    while !is_over {
        let heard = tokio::select! {
            () = signals.next(), if !stop.is_cancelled() => { stop.cancel(); continue }
            () = &mut end, if !stop.is_cancelled() => { stop.cancel(); continue }
            heard = all_heard.recv() => heard,
        };
        match heard {
            Some(Heard::Settled(settings)) => decoder = Decoder::new(*settings, origin),
            Some(Heard::Opened(now)) => {
                if std::mem::replace(&mut has_begun, true) {
                    remark(
                        "warning: some bytes are left out, since the output was not taken in time",
                    );
                    decoder.handle_closed(now);
                }
                decoder.handle_opened(now);
            }
            Some(Heard::Bytes(now, bytes)) => {
                has_bytes = true;
                decoder.handle_bytes(now, &bytes);
            }
            Some(Heard::Silence(now)) => decoder.handle_silence(now),
            Some(Heard::Failed(cause)) => failure = Some(cause),
            None => {
                is_over = true;
                decoder.handle_closed(clock::now());
            }
        }
        while let Some(mut row) = decoder.poll_row() {
            row.line.clone_from(&name);
            printer.row(0, &row)?;
        }
    }
    if decoder.summary().has_frames() {
        printer.summary(&name, decoder.summary())?;
    } else {
        let cause = match has_bytes {
            true => {
                "bytes were heard, but no frames; check the baud rate and format, and whether A and B are swapped"
            }
            false => "no frame was heard; check that the other master is running, and the wiring",
        };
        failure.get_or_insert(cause.into());
    }
    failure.map_or(Ok(()), |cause| Err(Failure::Other(cause)))
}
