//! Where rows and summaries go: to stdout, and frames also to a pcap file.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read, Write};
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
    file: Option<File>,
    /// Once the capture has begun.
    writer: Option<pcap::Writer>,
}

impl<'a> Printer<'a> {
    pub fn new(options: &'a Options, has_several_lines: bool) -> Done<Self> {
        Ok(Self {
            options,
            has_several_lines,
            file: options.pcap.as_deref().map(open).transpose()?,
            writer: None,
        })
    }

    /// `line` is an index. Each frame is saved at once, so that a capture that is cut off loses nothing.
    pub fn row(&mut self, line: usize, row: &Row) -> Done {
        if let (Some(file), Some(frame)) = (&mut self.file, &row.frame) {
            let writer = match &mut self.writer {
                Some(writer) => writer,
                unset => unset.insert(begin(file).map_err(unwritable)?),
            };
            file.write_all(&writer.record(line, frame))
                .map_err(unwritable)?;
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

fn begin(file: &mut File) -> io::Result<pcap::Writer> {
    let (writer, header) = pcap::Writer::new();
    if file.metadata()?.is_file() {
        file.set_len(0)?;
    }
    file.write_all(&header).map(|()| writer)
}

/// It keeps an earlier capture until there is a frame to save.
fn open(path: &Path) -> Done<File> {
    let failed =
        |cause: &dyn Display| Failure::Usage(format!("cannot write {}: {cause}", path.display()));
    let ((_, header), mut start) = (pcap::Writer::new(), Vec::new());
    // A pipe to Wireshark is only written to.
    if path.is_file() {
        let read =
            File::open(path).and_then(|it| it.take(header.len() as u64).read_to_end(&mut start));
        read.map_err(|error| failed(&error))?;
    }
    if !header.starts_with(&start) {
        return Err(failed(
            &"it exists, and is no capture of multidrop's; choose another name",
        ));
    }
    File::options()
        .append(true)
        .create(true)
        .open(path)
        .map_err(|error| failed(&error))
}

fn unwritable(error: io::Error) -> Failure {
    Failure::Other(format!("cannot write the capture: {error}"))
}
