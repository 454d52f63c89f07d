//! `multidrop sniff --file`.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::Args;
use super::printer::Printer;
use crate::config::{Line, Site};
use crate::console::output::remark;
use crate::console::{Done, Failure};
use crate::server::make_trust;
use crate::settings::{Settings, Transport};
use crate::sniff::Recording;

const MOST_MEBIBYTES: u64 = 32;

pub fn run(args: &Args, path: &Path) -> Done {
    let failed = |cause: String| Failure::Usage(format!("{}: {cause}", path.display()));
    let is_same = |other: &Path| {
        other
            .canonicalize()
            .is_ok_and(|it| path.canonicalize().ok() == Some(it))
    };
    if args.output.pcap.as_deref().is_some_and(is_same) {
        return Err(failed(
            "--pcap would replace it; choose another name".into(),
        ));
    }
    let recording = Recording::read(&read(path).map_err(failed)?).map_err(failed)?;
    if let Some(warning) = &recording.warning {
        remark(format!("warning: {}: {warning}", path.display()));
    }
    if args.output.pcap.is_some() && !recording.has_times {
        remark("warning: the dump has no exact times, so those in the capture are invented");
    }
    let lines = lines_of(args, &recording)?;
    let mut printer = Printer::new(&args.output, lines.len() > 1)?;
    let mut replay = recording.replay(lines);
    for (line, row) in replay.by_ref() {
        printer.row(line, &row)?;
    }
    if !replay.summaries().any(|(_, it)| it.has_frames()) {
        return Err(Failure::Other(format!(
            "{} holds no RTU or ASCII frame with a right checksum",
            path.display()
        )));
    }
    replay
        .summaries()
        .try_for_each(|(line, summary)| printer.summary(line, summary))
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    let source: io::Result<Box<dyn Read>> = match path == Path::new("-") {
        true => Ok(Box::new(io::stdin())),
        false => File::open(path).map(|file| Box::new(file) as _),
    };
    let (mut bytes, most) = (Vec::new(), MOST_MEBIBYTES << 20);
    match source.and_then(|it| it.take(most + 1).read_to_end(&mut bytes)) {
        Ok(len) if len as u64 > most => Err(format!(
            "it is larger than {MOST_MEBIBYTES} MiB; cut it into parts, a capture with Wireshark's `editcap -c`"
        )),
        Ok(_) => Ok(bytes),
        Err(error) => Err(format!("cannot read it: {error}")),
    }
}

/// A gateway's capture has its lines in the order of its site file, and then its listeners.
fn lines_of(args: &Args, recording: &Recording) -> Done<BTreeMap<usize, (String, Settings)>> {
    let (target, recorded) = (args.target(), recording.lines());
    let site = args
        .config
        .as_deref()
        .map(|path| Site::load(path, make_trust))
        .transpose()?;
    let named = args
        .line
        .is_some()
        .then(|| target.line(None, None))
        .transpose()?;
    let mut lines = BTreeMap::new();
    for &index in &recorded {
        let own = site.as_ref().and_then(|site| site.lines.get(index));
        let line = match (&named, own) {
            (Some(named), _) if recorded.len() == 1 => named.clone(),
            (Some(named), own) if own.is_none_or(|it| it.name != named.name) => continue,
            (_, Some(own)) => own.clone(),
            (_, None) => unnamed_line(args, recording, index)?,
        };
        let Line { name, mut bus, .. } = args.with_profiles(line)?;
        if bus.is_modbus_tcp() {
            bus.forget_speed();
        }
        (bus.transport, bus.markers) = (Transport::SerialPort, Vec::new());
        lines.insert(index, (name, bus));
    }
    Ok(lines)
}

fn unnamed_line(args: &Args, recording: &Recording, index: usize) -> Done<Line> {
    let framing = recording.framing(index);
    let mut target = args.target();
    target.format_and_mode.default_to(framing.mode);
    (target.config, target.line) = (None, None);
    let mut line = target.line(args.baud, None)?;
    line.name = (index + 1).to_string();
    line.bus.framing.address_bytes = framing.address_bytes;
    if args.baud.is_none() {
        line.bus.forget_speed();
    }
    Ok(line)
}
