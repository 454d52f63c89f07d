//! One line's bytes become rows and a summary.

use std::collections::VecDeque;
use std::time::{Duration, UNIX_EPOCH};

use super::row::Row;
use super::summary::Summary;
use crate::event::{End, Event, Traffic, TrafficKind};
use crate::link::{self, Link};
use crate::observe::Captured;
use crate::settings::Settings;
use crate::time::Moment;
use crate::wire::Pdu;

pub struct Decoder {
    settings: Settings,
    link: Box<dyn Link>,
    /// The time since 1970 at which moments begin. `None` if they are invented.
    origin: Option<Duration>,
    /// The request that the next frame answers, and how soon it began.
    answered: Option<Pdu>,
    response: Option<Duration>,
    /// When the last request ended.
    asked_at: Moment,
    summary: Summary,
    rows: VecDeque<Row>,
}

impl Decoder {
    pub fn new(mut settings: Settings, origin: Option<Duration>) -> Self {
        settings.listen_only = true;
        Self {
            link: link::for_line(&settings),
            summary: Summary::new(&settings, origin.is_some()),
            settings,
            origin,
            answered: None,
            response: None,
            asked_at: Moment::default(),
            rows: VecDeque::new(),
        }
    }

    /// Listening begins, or goes on after bytes were missed.
    pub fn handle_opened(&mut self, now: Moment) {
        self.link.handle_opened(now, true);
    }

    pub fn handle_closed(&mut self, now: Moment) {
        self.link.handle_reopening(now);
        self.collect();
    }

    pub fn handle_bytes(&mut self, now: Moment, bytes: &[u8]) {
        self.link.handle_bytes(now, bytes);
        self.collect();
    }

    /// Nothing has come since the last bytes.
    pub fn handle_silence(&mut self, now: Moment) {
        while let Some(wake) = self.link.poll_wake().filter(|it| it.at <= now) {
            self.link.handle_time(wake.at);
        }
        self.collect();
    }

    pub fn poll_row(&mut self) -> Option<Row> {
        self.rows.pop_front()
    }

    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    fn collect(&mut self) {
        while self.link.poll_report().is_some() {}
        while let Some(event) = self.link.poll_event() {
            self.summary.note(&event);
            match event {
                Event::Replied { after, .. } => self.response = self.origin.and(Some(after)),
                Event::Answered { request, .. } => self.answered = Some(request),
                Event::Traffic(traffic) => self.show(traffic),
                Event::Ended {
                    address,
                    end: End::Silence | End::Damage,
                    ..
                } => {
                    let time = self.time_of(self.asked_at);
                    self.rows
                        .push_back(Row::without_reply(&self.settings, time, address));
                }
                _ => {}
            }
        }
    }

    fn show(&mut self, traffic: Traffic) {
        let (time, is_reply) = (self.time_of(traffic.at), traffic.kind == TrafficKind::Reply);
        if traffic.kind == TrafficKind::Request {
            self.asked_at = traffic.at;
        }
        let mut frame = Captured::at(UNIX_EPOCH + time.unwrap_or(traffic.at.0), traffic);
        frame.request = frame.request.or(self.answered.take());
        let response = self.response.take().filter(|_| is_reply);
        self.rows
            .push_back(Row::of(&self.settings, time, frame, response));
    }

    fn time_of(&self, at: Moment) -> Option<Duration> {
        Some(self.origin? + at.0)
    }
}
