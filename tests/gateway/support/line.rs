//! A pseudo-terminal whose far end the test plays, byte by byte.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Mode, OFlags};
use rustix::pty::{self, OpenptFlags};
use rustix::termios;

use super::PATIENCE;

const LONGEST_CHARACTER_BITS: u32 = 12;

pub fn rtu(address: u8, pdu: &[u8]) -> Vec<u8> {
    let body = [&[address][..], pdu].concat();
    let step = |crc: u16, _| (crc >> 1) ^ (0xA001 * (crc & 1));
    let crc = body.iter().fold(0xFFFF, |crc, byte| {
        (0..8).fold(crc ^ u16::from(*byte), step)
    });
    [body, crc.to_le_bytes().into()].concat()
}

pub fn ascii(address: u8, pdu: &[u8]) -> Vec<u8> {
    let sum = pdu
        .iter()
        .fold(address, |sum, byte| sum.wrapping_add(*byte));
    let digits: String = [&[address][..], pdu, &[sum.wrapping_neg()]]
        .concat()
        .iter()
        .map(|byte| format!("{byte:02X}"))
        .collect();
    format!(":{digits}\r\n").into()
}

/// Dropping it is pulling the plug.
pub struct Line {
    master: File,
    _far_end: OwnedFd,
    link: PathBuf,
}

impl Line {
    pub fn plug(link: &Path) -> Self {
        let master =
            pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        pty::unlockpt(&master).unwrap();
        let name = pty::ptsname(&master, Vec::new())
            .unwrap()
            .into_string()
            .unwrap();
        let far_end = rustix::fs::open(
            &name,
            OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC,
            Mode::empty(),
        )
        .unwrap();
        let mut settings = termios::tcgetattr(&far_end).unwrap();
        settings.make_raw();
        termios::tcsetattr(&far_end, termios::OptionalActions::Now, &settings).unwrap();
        std::os::unix::fs::symlink(name, link).unwrap();
        Self {
            master: master.into(),
            _far_end: far_end,
            link: link.into(),
        }
    }

    pub fn baud(&self) -> u32 {
        termios::tcgetattr(&self.master).unwrap().output_speed()
    }

    /// The next bytes on the line must be exactly these.
    #[track_caller]
    pub fn expect(&mut self, frame: &[u8]) {
        let (mut heard, mut filled) = (vec![0; frame.len()], 0);
        while filled < heard.len() {
            let patience = Timespec::try_from(PATIENCE).unwrap();
            let ready = poll(
                &mut [PollFd::new(&self.master, PollFlags::IN)],
                Some(&patience),
            )
            .unwrap();
            assert!(
                ready > 0,
                "waited for {frame:02X?}, and heard only {:02X?}",
                &heard[..filled]
            );
            filled += self.master.read(&mut heard[filled..]).unwrap();
        }
        assert_eq!(heard, frame);
    }

    /// What is on the line now.
    pub fn unread(&mut self) -> Vec<u8> {
        let mut bytes = vec![0; rustix::io::ioctl_fionread(&self.master).unwrap() as usize];
        self.master.read_exact(&mut bytes).unwrap();
        bytes
    }

    pub fn send(&mut self, bytes: &[u8]) {
        self.master.write_all(bytes).unwrap();
    }

    /// Sends a reply that equals its request, no sooner than a wire could have carried both. An instant one
    /// that a busy machine delays would come just when an echo does, and be taken for one.
    pub fn confirm(&mut self, frame: &[u8]) {
        let bits = 2 * frame.len() as u32 * LONGEST_CHARACTER_BITS;
        std::thread::sleep(Duration::from_secs(1) * bits / self.baud());
        self.send(frame);
    }

    /// Expects an RTU request, and answers it.
    #[track_caller]
    pub fn serve(&mut self, address: u8, request: &[u8], reply: &[u8]) {
        self.expect(&rtu(address, request));
        if reply == request {
            self.confirm(&rtu(address, reply));
        } else {
            self.send(&rtu(address, reply));
        }
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        fs::remove_file(&self.link).unwrap();
    }
}
