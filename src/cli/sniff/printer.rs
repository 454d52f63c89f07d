//! Where rows and summaries go: to stdout, and frames also to a pcap file.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use crate::console::output::{self, say};
use crate::console::{Done, Failure};
use crate::observe::pcap;
use crate::sniff::{Row, Summary};

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub struct Options {
    /// Print JSON: one line for each frame, and the summary last
    #[arg(long)]
    json: bool,
    /// Show each frame's bytes too
    #[arg(long, conflicts_with = "json")]
    hex: bool,
    /// Print only the summary
    #[arg(long)]
    summary: bool,
    /// Save the frames for Wireshark, or for --file. This replaces only an earlier capture
    #[arg(long, value_name = "FILE")]
    pub pcap: Option<PathBuf>,
}

pub struct Printer<'a> {
    options: &'a Options,
    has_several_lines: bool,
    capture: Option<(pcap::Writer, File)>,
}

impl<'a> Printer<'a> {
    pub fn new(options: &'a Options, has_several_lines: bool) -> Done<Self> {
        let capture = options.pcap.as_deref().map(create).transpose()?;
        Ok(Self {
            options,
            has_several_lines,
            capture,
        })
    }

    /// `line` is an index. Each frame is saved at once, so that a capture that is cut off loses nothing.
    pub fn row(&mut self, line: usize, row: &Row) -> Done {
        if let (Some((writer, file)), Some(frame)) = (&mut self.capture, &row.frame) {
            let record = writer.record(line, frame);
            file.write_all(&record)
                .map_err(|error| Failure::Other(format!("cannot write the capture: {error}")))?;
        }
        match self.options {
            Options { summary: true, .. } => Ok(()),
            Options { json: true, .. } => output::json(row),
            Options { hex, .. } => output::line(row.describe(self.has_several_lines, *hex)),
        }
    }

    pub fn summary(&self, line: &str, summary: &Summary) -> Done {
        if self.options.json {
            return output::json(&summary.to_json(line));
        }
        match (self.has_several_lines, self.options.summary) {
            (true, _) => say!("\nline {line}"),
            (false, false) => say!(""),
            (false, true) => {}
        }
        output::line(summary.describe())
    }
}

fn create(path: &Path) -> Done<(pcap::Writer, File)> {
    let failed =
        |cause: String| Failure::Usage(format!("cannot write {}: {cause}", path.display()));
    let (writer, header) = pcap::Writer::new();
    let mut start = Vec::new();
    // A pipe to Wireshark is only written to.
    let existing = path.is_file().then(|| {
        File::open(path)?
            .take(header.len() as u64)
            .read_to_end(&mut start)
    });
    match existing {
        Some(Err(error)) if error.kind() != ErrorKind::NotFound => {
            return Err(failed(error.to_string()));
        }
        _ if !header.starts_with(&start) => {
            return Err(failed(
                "it exists, and is no capture of multidrop's; choose another name".into(),
            ));
        }
        _ => {}
    }
    let file = File::create(path).and_then(|mut file| file.write_all(&header).map(|()| file));
    Ok((writer, file.map_err(|error| failed(error.to_string()))?))
}
