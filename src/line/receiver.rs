//! A line's port or socket without its driver, for a command that only listens. It has no way to send.

use std::io;
use std::time::Duration;

use super::channel::{Channel, News};
use super::lease::{Lease, Leases};
use crate::config::Line;
use crate::port::Input;
use crate::wire::Speed;

pub struct Receiver {
    channel: Channel,
    _lease: Lease,
}

impl Receiver {
    /// Fails with the cause, and the likely fix, in words.
    pub async fn open(line: &Line) -> Result<Self, String> {
        let (mut opening, lease) = (Channel::Closed, Lease::new(Leases::default()));
        opening.reopen(line, lease.clone(), Duration::ZERO, None);
        loop {
            if let News::Opened(opened) = opening.news(&mut []).await {
                let channel = opened.map_err(|fault| fault.message)?;
                return Ok(Self {
                    channel,
                    _lease: lease,
                });
            }
        }
    }

    /// A serial server keeps its own.
    pub fn set_speed(&mut self, speed: Speed) -> io::Result<()> {
        if let Channel::Serial(serial) = &mut self.channel {
            serial.set_speed(speed)?;
            serial.discard_buffers();
        }
        Ok(())
    }

    /// 0 if nothing has come within this time.
    pub async fn read(&mut self, buffer: &mut [u8], patience: Duration) -> io::Result<usize> {
        match tokio::time::timeout(patience, self.channel.news(buffer)).await {
            Ok(News::Input(Input::Read(read))) => read,
            _ => self.channel.read_now(buffer),
        }
    }
}
