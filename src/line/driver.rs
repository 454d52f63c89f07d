//! The loop that joins a bus to a serial port or a socket, and to a timer.

use std::future::pending;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};

use tracing::{info, warn};

use super::bus::Bus;
use super::channel::{Channel, News, has_not_dialled_in};
use super::command::{Command, ReplyTo, turn_away};
use super::dial_in::Call;
use super::fault::Fault;
use super::lease::{Lease, Leases};
use super::reconnect::Reconnect;
use super::socket::Socket;
use crate::config::{Endpoint, Line};
use crate::event::{Event, Outcome, Tally};
use crate::observe::log::warn_once;
use crate::observe::{HealthTable, Inquiry, Recorder};
use crate::port::Input;
use crate::system::clock::{self, Alarm};
use crate::system::sys::{self, Realtime};
use crate::time::{Moment, Timer, Wake};

const REOPEN_PAUSE: Duration = Duration::from_millis(250);
/// Taken per turn of the loop, so that a babbling port cannot keep them waiting, nor they the port.
const COMMANDS_PER_TURN: usize = 16;

pub struct Driver {
    config: Arc<Line>,
    /// Needs the port opened again, so it waits until no request is half done.
    next_config: Option<Arc<Line>>,
    /// Whether `next_config` leads to another port or far end, of which nothing is known.
    is_moving: bool,
    bus: Bus<ReplyTo>,
    channel: Channel,
    lease: Lease,
    reconnect: Reconnect,
    was_ever_open: bool,
    /// Its opening is routine, and not worth a line in the log.
    is_quiet: bool,
    alarm: Alarm,
    recorder: Recorder,
    health: Arc<HealthTable>,
    /// Empty between two turns of the loop.
    events: Vec<Event>,
    commands: mpsc::Receiver<Command>,
    inquiries: mpsc::Receiver<Inquiry>,
    stopping: Option<oneshot::Sender<()>>,
    is_removed: bool,
    /// It takes a whole datagram.
    buffer: [u8; 1024],
}

impl Driver {
    pub fn new(
        config: Arc<Line>,
        leases: Leases,
        mut recorder: Recorder,
        health: Arc<HealthTable>,
        commands: mpsc::Receiver<Command>,
        inquiries: mpsc::Receiver<Inquiry>,
    ) -> io::Result<Self> {
        set_priority(&config);
        recorder.configure(&config);
        Ok(Self {
            bus: Bus::new(config.bus.clone()),
            channel: Channel::Closed,
            lease: Lease::new(leases),
            reconnect: Reconnect::default(),
            is_quiet: false,
            was_ever_open: false,
            next_config: None,
            is_moving: false,
            alarm: Alarm::new()?,
            stopping: None,
            is_removed: false,
            buffer: [0; _],
            config,
            recorder,
            health,
            events: Vec::new(),
            commands,
            inquiries,
        })
    }

    pub async fn run(mut self) -> io::Result<()> {
        self.open_now(None);
        loop {
            // Read once, so that no moment falls between a check and the wake-up for it.
            let now = clock::now();
            let port_is_kept_until = self.port_is_kept_until().filter(|until| *until > now);
            let may_let_go = self.bus.is_at_rest() && port_is_kept_until.is_none();
            if self.stopping.is_some() && may_let_go {
                break;
            }
            self.reopen_if_due(may_let_go);
            let wake = Wake::first([
                self.bus.poll_wake(clock::now()),
                Timer::Connection.at(self.connection_deadline()),
                Timer::Guard.at(port_is_kept_until),
                Timer::Poll.at(self.reconnect_at()),
            ]);
            let (mut inquiry, peer) = (None, self.channel.peer());
            tokio::select! {
                biased;
                rang = ring(&mut self.alarm, wake) => {
                    rang?;
                    self.act().await;
                }
                news = self.channel.news(&mut self.buffer) => self.take_news(news),
                call = self.lease.next_call(peer), if peer.is_some() => self.take_call(call),
                command = self.commands.recv(), if self.stopping.is_none() || !self.commands.is_closed() => match command {
                    Some(command) => self.obey(command),
                    None if self.stopping.is_some() => {}
                    None => break,
                },
                Some(received) = self.inquiries.recv() => inquiry = Some(received),
            }
            // Taken before the commands and answered after them, so that it sees a reload that came first.
            let inquiry = inquiry.or_else(|| self.inquiries.try_recv().ok());
            for _ in 0..COMMANDS_PER_TURN {
                let Ok(command) = self.commands.try_recv() else {
                    break;
                };
                self.obey(command);
            }
            self.hand_over();
            if let Some(inquiry) = inquiry {
                self.answer(inquiry);
            }
        }
        self.commands.close();
        while let Some(command) = self.commands.recv().await {
            if let Command::Submit(submission) = command {
                turn_away(submission);
            }
        }
        drop(self.channel);
        Ok(())
    }

    /// A deadline has come. Bytes that beat it count first: they may be the reply, or end the silence.
    async fn act(&mut self) {
        let now = clock::now();
        match self.channel.read_now(&mut self.buffer) {
            Ok(0) => {}
            read => self.take_news(News::Input(Input::Read(read))),
        }
        self.bus.handle_time(now);
        if self
            .connection_deadline()
            .is_some_and(|deadline| deadline <= now)
        {
            self.give_connection_up(now);
        }
        if self.channel.is_open()
            && let Some(frame) = self.bus.poll_transmit(now)
        {
            self.reconnect.note_sent(now);
            match self.channel.transmit(self.bus.speed(), &frame).await {
                Ok(began) => self.bus.handle_transmitted(began),
                Err(error) => self.handle_error(&error),
            }
        }
    }

    fn take_news(&mut self, news: News) {
        let now = clock::now();
        match news {
            News::Input(Input::Read(Ok(0))) => {}
            News::Input(Input::Read(Ok(count))) => {
                self.recorder.note_bytes(now, &self.buffer[..count]);
                self.bus.handle_bytes(now, &self.buffer[..count])
            }
            News::Input(Input::Read(Err(error))) => self.handle_error(&error),
            News::Input(Input::Searched) => self.note_other_user(),
            News::Opened(Err(fault)) => self.lose_port(fault),
            News::Opened(Ok(channel)) => {
                let name = &self.config.name;
                let message = || format!("line {name}: {} is open", self.config.endpoint);
                if !std::mem::replace(&mut self.was_ever_open, true) {
                    info!("{}", message());
                } else if !self.is_quiet {
                    warn_once(format!("open {name}"), format!("{} again", message()));
                }
                self.bus.handle_port_opened(now, channel.has_wire_time());
                self.reconnect.note_connected(now);
                self.recorder.note_port_open(now);
                self.health.set_up(true);
                self.channel = channel;
                self.note_other_user();
            }
        }
    }

    fn take_call(&mut self, call: Call) {
        let (Channel::Socket(old), Ok(new)) = (&self.channel, Socket::of_call(call)) else {
            return;
        };
        let (name, from, before) = (&self.config.name, new.peer, old.peer);
        warn_once(
            format!("call {name}"),
            format!(
                "line {name}: a new connection from {from} replaces that from {before}; if this goes on, two far ends have one registration"
            ),
        );
        old.discard_unsent();
        self.bus.handle_hang_up(clock::now());
        self.hand_over();
        self.is_quiet = true;
        self.take_news(News::Opened(Ok(Channel::Socket(new))));
    }

    fn handle_error(&mut self, error: &io::Error) {
        let now = clock::now();
        let mut fault = Fault::from(format!("lost {}: {error}", self.config.endpoint));
        if let Channel::Socket(socket) = &self.channel {
            let peer = socket.peer;
            fault.is_tls = socket.has_tls_fault();
            // First, since it may turn what was heard into a reply.
            self.bus.handle_hang_up(now);
            self.hand_over();
            if self.reconnect.note_closed(now, !self.bus.is_idle()) && !fault.is_tls {
                self.is_quiet = true;
                return self.open_now(Some(peer));
            }
        }
        self.hand_over();
        self.lose_port(fault);
    }

    fn connection_deadline(&self) -> Option<Moment> {
        let Endpoint::FarEnd(far_end) = &self.config.endpoint else {
            return None;
        };
        match self.channel {
            Channel::Socket(_) | Channel::Datagrams(_) if self.bus.is_idle() => {
                self.reconnect.idle_at(far_end.idle_timeout)
            }
            Channel::Opening(_) if !far_end.awaits_connection => self.reconnect.down_at(),
            _ => None,
        }
    }

    /// When a poll needs a connection that was let go for being idle.
    fn reconnect_at(&self) -> Option<Moment> {
        let is_let_go = matches!(self.channel, Channel::Closed) && self.stopping.is_none();
        is_let_go.then(|| self.bus.next_poll()).flatten()
    }

    fn give_connection_up(&mut self, now: Moment) {
        self.is_quiet = self.channel.is_open();
        if let Channel::Socket(socket) = &self.channel
            && self.reconnect.may_hold_unsent()
        {
            socket.discard_unsent();
        }
        if self.channel.is_open() {
            self.bus.handle_port_reopening(now);
            self.channel = Channel::Closed;
            return;
        }
        let endpoint = &self.config.endpoint;
        // The wait for a call says nothing about the next one.
        self.reconnect.note_down(endpoint.dial_in().is_none());
        self.bus.handle_port_lost(now);
        self.note_port_fault(Fault::from(match endpoint {
            Endpoint::FarEnd(far_end) if far_end.dial_in().is_some() => has_not_dialled_in(far_end),
            _ => format!("cannot connect to {endpoint}: it has not answered yet"),
        }));
    }

    fn note_other_user(&mut self) {
        let Channel::Serial(serial) = &mut self.channel else {
            return;
        };
        let user = serial.other_user();
        if user.is_some() {
            // To notice when it has gone.
            serial.search_for_other_user();
        }
        self.recorder.note_other_user(user);
    }

    fn note_port_fault(&mut self, fault: Fault) {
        self.health.set_up(false);
        self.recorder.note_port_fault(fault.message, fault.is_tls);
    }

    fn lose_port(&mut self, fault: Fault) {
        self.bus.handle_port_lost(clock::now());
        self.note_port_fault(fault);
        self.reconnect.note_down(false);
        self.is_quiet = false;
        self.channel
            .reopen(&self.config, self.lease.clone(), REOPEN_PAUSE, None);
    }

    /// Requests wait for the result.
    fn open_now(&mut self, known: Option<SocketAddr>) {
        self.reconnect.note_connecting(clock::now());
        if self.lease.is_anothers(&self.config.endpoint) {
            // That wait says nothing about the far end, and must not fail requests.
            self.reconnect.note_down(false);
        }
        self.channel
            .reopen(&self.config, self.lease.clone(), Duration::ZERO, known);
    }

    /// Whoever gets the port next would take a late reply for an answer.
    fn port_is_kept_until(&self) -> Option<Moment> {
        (self.is_removed || self.is_moving).then(|| self.bus.replies_owed_until())
    }

    fn reopen_if_due(&mut self, may_let_go: bool) {
        if let Some(config) = self.next_config.take_if(|_| may_let_go) {
            if self.is_moving {
                self.bus.replace_link(&config.bus);
                self.health.clear();
            }
            self.apply(config);
            self.was_ever_open = false;
        } else if self.bus.wants_reopen() {
            let name = &self.config.name;
            warn_once(
                format!("stall {name}"),
                format!("line {name}: every device has gone silent; reopening the port"),
            );
        } else if matches!(self.channel, Channel::Closed) && !self.bus.is_idle()
            || self.reconnect_at().is_some_and(|at| at <= clock::now())
        {
            return self.open_now(None);
        } else {
            return;
        }
        self.bus.handle_port_reopening(clock::now());
        self.open_now(None);
    }

    fn apply(&mut self, config: Arc<Line>) {
        if config.realtime_priority != self.config.realtime_priority {
            set_priority(&config);
        }
        self.bus.reconfigure(clock::now(), config.bus.clone());
        self.recorder.configure(&config);
        (self.config, self.next_config, self.is_moving) = (config, None, false);
    }

    fn obey(&mut self, command: Command) {
        let now = clock::now();
        match command {
            Command::Submit(submission) => self.bus.handle_request(now, submission),
            Command::ClientGone(client) => self.bus.handle_client_gone(now, client),
            Command::MovedOn(sign) => self.bus.handle_moved_on(now, sign),
            Command::Withdraw(answers) => self
                .bus
                .handle_withdrawal(now, |it| it.answers.same_channel(&answers)),
            Command::LostCounts(address) => self
                .recorder
                .record(now, Event::Counted(address, Tally::LostClearingRead)),
            Command::Reconfigure(config) => {
                let carrier = |line: &Line| {
                    (
                        line.endpoint.clone(),
                        line.bus.transport,
                        line.bus.speed,
                        line.bus.framing,
                        line.bus.listen_only,
                    )
                };
                if carrier(&config) == carrier(&self.config) {
                    self.apply(config);
                } else {
                    self.bus.pause_for(now, config.bus.clone());
                    self.is_moving = config.bus.transport != self.config.bus.transport
                        || config.bus.listen_only != self.config.bus.listen_only
                        || !self.lease.is_for(&config.endpoint);
                    self.next_config = Some(config);
                }
            }
            Command::End { done, is_removed } => {
                self.is_removed = is_removed;
                self.bus.drain(now);
                self.stopping = Some(done);
            }
        }
    }

    /// A client that has its answer finds the device's health up to date, yet does not wait for the recording.
    fn hand_over(&mut self) {
        while let Some(event) = self.bus.poll_event() {
            self.health.note(&event);
            self.events.push(event);
        }
        while let Some(answer) = self.bus.poll_answer() {
            if let (Outcome::Timeout | Outcome::Corrupt, Channel::Serial(serial)) =
                (answer.outcome, &mut self.channel)
            {
                serial.search_for_other_user();
            }
            answer.token.send(answer.outcome, answer.reply);
        }
        let now = clock::now();
        for event in self.events.drain(..) {
            if matches!(event, Event::Replied { .. }) {
                self.reconnect.note_reply(now);
            }
            self.recorder.record(now, event);
        }
    }

    fn answer(&mut self, inquiry: Inquiry) {
        self.recorder.note_refused_calls(self.lease.refused_calls());
        self.recorder
            .answer(inquiry, clock::now(), self.bus.queue_depth());
    }
}

async fn ring(alarm: &mut Alarm, wake: Option<Wake>) -> io::Result<()> {
    match wake {
        Some(Wake {
            at,
            timer: Timer::Silence,
        }) => alarm.sleep_exactly_until(at).await,
        Some(Wake { at, .. }) => alarm.sleep_until(at).await,
        None => pending().await,
    }
}

/// The site can raise a line above the priority that the process was started with, but not lower it.
fn set_priority(config: &Line) {
    let asked = config.realtime_priority.map(|priority| Realtime {
        policy: libc::SCHED_FIFO,
        priority,
    });
    let highest = sys::inherited_realtime()
        .into_iter()
        .chain(asked)
        .max_by_key(|it| it.priority);
    if let (Err(error), Some(_)) = (sys::set_scheduling(highest), asked) {
        warn!(
            "line {}: no real-time priority: {error}; raise the limit RLIMIT_RTPRIO",
            config.name
        );
    }
}
