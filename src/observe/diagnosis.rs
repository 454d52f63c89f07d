//! A line's findings: first what the evidence shows, and then the usual suspects for the faults that are left.

use std::collections::BTreeSet;
use std::time::Duration;

use super::LineStats;
use super::demand::Summary;
use super::line_stats::DeviceStats;
use super::{evidence, listening};
use crate::config::Line;
use crate::event::{ClientId, LineError, Outcome};
use crate::findings::{Finding, Kind, Subject};
use crate::settings::{Settings, Transport};
use crate::wire::{Address, Dialect, Mode};

const SATURATED: f64 = 0.9;
/// The share of the line's time that requests must go without.
const OVERLOAD: f64 = 0.02;

/// Names a client that is still connected.
pub type PeerOf<'a> = &'a dyn Fn(ClientId) -> Option<String>;

/// The share of the last ten seconds in which the line was in use.
pub fn load(stats: &LineStats) -> f64 {
    let slots = stats.history.completed(stats.now);
    let busy: Duration = slots.iter().rev().take(5).map(|slot| slot.busy).sum();
    busy.div_duration_f64(super::history::SLOT * 5).min(1.0)
}

pub fn findings(line: &Line, stats: &LineStats, peer_of: PeerOf<'_>) -> Vec<Finding> {
    let latest = stats
        .refused_calls
        .as_ref()
        .and_then(|it| it.latest.as_ref());
    // While its own far end is connected, the others are strangers, or another line's.
    let refused = latest.filter(|(at, _)| stats.is_recent(Some(*at)) && !stats.is_up);
    let refused = refused.map(|(_, words)| Finding::new(Kind::RefusedCalls).with_detail(words));
    refused
        .into_iter()
        .chain(of_line(line, stats, peer_of))
        .collect()
}

fn of_line(line: &Line, stats: &LineStats, peer_of: PeerOf<'_>) -> Vec<Finding> {
    if let Some(fault) = &stats.fault {
        let kind = match line.port() {
            Some(_) => Kind::PortClosed,
            None if stats.is_tls_fault => Kind::TlsFailed,
            None if stats.refused_calls.is_some() => Kind::NoCall,
            None => Kind::FarEndDown,
        };
        return vec![Finding::new(kind).with_advice(fault)];
    }
    // It explains silence, damage and noise alike, so the wiring is not blamed meanwhile.
    if let Some(user) = &stats.other_user {
        return vec![Finding::new(Kind::PortShared).with_advice(user)];
    }
    if line.bus.listen_only {
        let found = listening::findings(&line.bus, stats).into_iter();
        return found.map(|it| it.on(&line.bus)).collect();
    }
    let mut diagnosis = Diagnosis {
        line: &line.bus,
        stats,
        found: Vec::new(),
        explained: BTreeSet::new(),
    };
    diagnosis.follow_evidence();
    let (silent, heard) = diagnosis.silent_and_heard();
    // Telnet spoils any frame with an FF in it.
    if !stats.speaks_telnet {
        diagnosis.blame_silence(&silent, &heard);
        diagnosis.blame_damage(&heard);
        diagnosis.blame_strangers(&heard);
    }
    diagnosis.check_devices();
    diagnosis.check_load(silent.is_empty(), peer_of);
    let found = diagnosis.found.into_iter();
    found.map(|it| it.on(&line.bus)).collect()
}

pub fn answer_as_zero(asked: Address) -> Finding {
    if asked.is_broadcast() {
        Finding::new(Kind::AnswersBroadcasts)
    } else {
        Finding::new(Kind::AnswersAsZero).of(asked)
    }
}

struct Diagnosis<'a> {
    line: &'a Settings,
    stats: &'a LineStats,
    found: Vec<Finding>,
    /// The devices whose failures have a known cause.
    explained: BTreeSet<Address>,
}

impl Diagnosis<'_> {
    fn devices(&self, matches: impl Fn(Address, &DeviceStats) -> bool) -> Vec<Address> {
        let all = self.stats.real_devices();
        let matching = all.filter(|(address, it)| matches(*address, it));
        matching.map(|(address, _)| address).collect()
    }

    fn unexplained(&self, matches: impl Fn(&DeviceStats) -> bool) -> Vec<Address> {
        self.devices(|address, it| !self.explained.contains(&address) && matches(it))
    }

    fn has(&self, kinds: &[Kind]) -> bool {
        self.found.iter().any(|it| kinds.contains(&it.kind))
    }

    /// The same finding about several devices is one.
    fn add(&mut self, finding: Finding) {
        if !self.found.iter_mut().any(|it| it.absorb(&finding)) {
            self.found.push(finding);
        }
    }

    fn about(&mut self, addresses: Vec<Address>, finding: Finding) {
        if !addresses.is_empty() {
            self.add(finding.about(Subject::Devices(addresses)));
        }
    }

    fn about_each(&mut self, addresses: Vec<Address>, kind: Kind) {
        for address in addresses {
            let journal = &self.stats.devices[&address].journal;
            let others = evidence::further_causes(self.line, journal).into_iter();
            self.add(others.fold(Finding::new(kind), Finding::or).of(address));
        }
    }

    fn follow_evidence(&mut self) {
        if self.stats.speaks_telnet {
            self.add(Finding::new(Kind::Telnet));
        }
        for (address, _) in self.stats.real_devices() {
            for finding in evidence::causes(self.line, self.stats, address) {
                // These do not keep a device from answering.
                if !matches!(finding.kind, Kind::OddRequests | Kind::EchoPresent) {
                    self.explained.insert(address);
                }
                self.add(finding);
            }
        }
        let late = self.unexplained(|it| self.stats.has_lately(it.error(LineError::LateReply)));
        for address in late {
            let timeout = self.line.device(address).timeout * 2;
            let finding = Finding::new(Kind::LateReplies).with_duration(timeout);
            self.explained.insert(address);
            self.add(finding.of(address));
        }
    }

    fn asked_when_zero_answered(&self) -> Option<Address> {
        let (asked, at) = self.stats.answered_as_zero?;
        self.stats.is_recent(Some(at)).then_some(asked)
    }

    /// The devices that have stopped answering for no known cause, and those of which something was heard.
    fn silent_and_heard(&self) -> (Vec<Address>, Vec<Address>) {
        let stats = self.stats;
        let is_silent = |it: &DeviceStats| {
            let (timeouts, held_back) =
                (it.outcome(Outcome::Timeout), it.outcome(Outcome::Offline));
            it.offline && stats.is_recent(timeouts.last.max(held_back.last))
                || stats.is_recent(timeouts.last) && timeouts.last > it.last_reply
        };
        let is_heard = |address, it: &DeviceStats| {
            stats.is_recent(it.last_reply) && !is_silent(it)
                || stats.has_lately(it.error(LineError::Checksum))
                || self.explained.contains(&address)
        };
        let as_zero = self.asked_when_zero_answered();
        let silent = self.devices(|address, it| {
            is_silent(it) && !is_heard(address, it) && as_zero != Some(address)
        });
        (silent, self.devices(is_heard))
    }

    /// Behind a socket, stray bytes are mostly a greeting or a heartbeat.
    fn is_noisy(&self) -> bool {
        self.line.transport == Transport::SerialPort
            && self.stats.has_lately(self.stats.error(LineError::Noise))
    }

    fn blame_silence(&mut self, silent: &[Address], heard: &[Address]) {
        if heard.is_empty() {
            return self.about(silent.into(), self.nobody_answers(silent));
        }
        if self.line.is_modbus_tcp() {
            return self.about(silent.into(), Finding::new(Kind::UnitSilent));
        }
        let listed = self.stats.listed_devices(self.line).map(|(it, _)| it);
        let listed = listed.filter(|it| silent.binary_search(it).is_ok());
        self.about_each(listed.collect(), Kind::DeviceSilent);
    }

    fn nobody_answers(&self, silent: &[Address]) -> Finding {
        let line = self.line;
        let likeliest = match line.transport {
            Transport::SerialPort if self.is_noisy() => return Finding::new(Kind::Garbage),
            Transport::SerialPort => Kind::NobodyAnswers,
            _ if line.is_udp && !self.stats.is_recent(self.stats.last_heard) => Kind::UdpSilent,
            Transport::SerialServer => Kind::ServerSilent,
            _ => Kind::FarEndSilent,
        };
        // Settings that have worked are not the cause.
        if self
            .stats
            .real_devices()
            .any(|(_, it)| it.last_reply.is_some())
        {
            return Finding::new(likeliest);
        }
        let is_mute = self.stats.bytes_received == 0;
        let is_far = line.transport != Transport::SerialPort;
        let is_plain = |address: &Address| line.device(*address).dialect == Dialect::default();
        let speaks = |mode| {
            !line.is_modbus_tcp() && line.framing.mode == mode && silent.iter().all(is_plain)
        };
        let timeouts = silent.iter().map(|it| line.device(*it).timeout);
        let slow =
            Finding::new(Kind::SlowDevice).with_duration(timeouts.max().unwrap_or_default() * 5);
        let was_cut_off = silent.iter().any(|it| self.stats.devices[it].was_cut_off);
        let others = [
            (is_mute && line.is_modbus_tcp(), Kind::SpeaksRtu),
            (is_mute && is_far && !line.is_modbus_tcp(), Kind::SpeaksTcp),
            (
                is_far && !line.is_udp && line.connect_delay.is_zero(),
                Kind::ConnectDelay,
            ),
            (speaks(Mode::Rtu), Kind::CrcSwapped),
            (speaks(Mode::Ascii), Kind::Lrc),
        ];
        let others = others.into_iter().filter(|(fits, _)| *fits);
        let others = others.map(|(_, kind)| Finding::new(kind));
        let slow = was_cut_off.then_some(slow).into_iter();
        slow.chain(others)
            .fold(Finding::new(likeliest), Finding::or)
    }

    fn blame_damage(&mut self, heard: &[Address]) {
        let stats = self.stats;
        let damaged = self.unexplained(|it| stats.has_lately(it.error(LineError::Checksum)));
        let is_everywhere = damaged.len() > 1 && damaged.len() == heard.len();
        let kind = if is_everywhere {
            Kind::LineDamage
        } else {
            Kind::DeviceDamage
        };
        self.about(damaged, Finding::new(kind));
        let short = self.unexplained(|it| stats.has_lately(it.error(LineError::ShortReply)));
        self.about(short, Finding::new(Kind::ShortReplies));
        let ignoring = self.unexplained(|it| {
            let held_back = it.outcome(Outcome::Offline);
            !it.offline
                && stats.is_recent(it.last_reply)
                && stats.has_lately(held_back)
                && held_back.last > it.came_online
        });
        self.about_each(ignoring, Kind::IgnoredReads);
    }

    /// Bytes and frames that are nobody's, unless a known cause leaves such behind.
    fn blame_strangers(&mut self, heard: &[Address]) {
        use Kind::*;
        let has_lately = |error| self.stats.has_lately(self.stats.error(error));
        let spoils_frames = self.has(&[
            CrcReplies,
            Lrc,
            AsciiStart,
            ReplyPauses,
            SpeaksRtu,
            SpeaksAscii,
            MbapLength,
        ]);
        let confirms_oddly = self.has(&[NewAddress, OddConfirmations]);
        let is_noisy = self.is_noisy() && !heard.is_empty() && !spoils_frames;
        let has_strays = has_lately(LineError::WrongAddress)
            && !(spoils_frames || confirms_oddly || self.has(&[LateReplies]));
        let stranger = if has_lately(LineError::ForeignRequest) && !confirms_oddly {
            Some(Finding::new(SecondMaster))
        } else if let Some(asked) = self.asked_when_zero_answered() {
            Some(answer_as_zero(asked))
        } else {
            has_strays.then(|| Finding::new(StrayFrames))
        };
        self.found.extend(is_noisy.then(|| Finding::new(Noise)));
        self.found.extend(stranger);
    }

    fn check_devices(&mut self) {
        let (line, stats) = (self.line, self.stats);
        let is_neglected = |address, it: &DeviceStats| {
            let device = line.device(address);
            let limit = device.profile.as_ref().and_then(|it| it.contact_timeout);
            let contact = it.last_reply.zip(limit);
            !it.offline && contact.is_some_and(|(at, limit)| stats.now.since(at) > limit)
        };
        for (kind, addresses) in [
            (
                Kind::OutOfOrder,
                self.devices(|address, it| it.was_out_of_order && line.device(address).resync),
            ),
            (
                Kind::EepromWear,
                self.devices(|_, it| stats.is_recent(it.wearing_at)),
            ),
            (
                Kind::EepromLimit,
                self.devices(|_, it| stats.is_recent(it.limited_at)),
            ),
            (
                Kind::PartialWrite,
                self.devices(|_, it| stats.is_recent(it.half_written_at)),
            ),
            (Kind::ContactLapsed, self.devices(is_neglected)),
        ] {
            self.about(addresses, Finding::new(kind));
        }
        for address in self.unexplained(|it| !it.was_out_of_order) {
            if let Some(finding) = evidence::guard_waits(line, stats, address) {
                self.add(finding);
            }
        }
    }

    fn check_load(&mut self, all_answer: bool, peer_of: PeerOf<'_>) {
        let (line, stats) = (self.line, self.stats);
        for (address, usage) in stats.interval_uses(line) {
            let journal = &stats.devices[&address].journal;
            if let Some(finding) = usage.finding(&line.device(address), journal) {
                self.add(finding.of(address));
            }
        }
        let demand = stats.demand.summary(stats.now);
        let overload = demand
            .as_ref()
            .filter(|it| it.unmet > OVERLOAD && it.level > 1.0)
            .map(|it| 100.0 * (it.level - 1.0).max(0.01));
        // Timeouts fill a line too, and then their cause is the one to cure.
        let is_sound = all_answer && self.explained.is_empty();
        if overload.is_some() || load(stats) > SATURATED && is_sound {
            let overload = overload.map(|percent| format!("It is overloaded by {percent:.0}%."));
            let users = demand.iter().flat_map(|it| heaviest_users(it, peer_of));
            let detail: Vec<String> = overload.into_iter().chain(users).collect();
            let finding = Finding::new(Kind::LineFull).with_detail(detail.join(" "));
            let busy = self.devices(|_, it| stats.is_recent(it.last_reply));
            self.add(finding.about(Subject::Devices(busy)));
        }
    }
}

fn heaviest_users(demand: &Summary, peer_of: PeerOf<'_>) -> Vec<String> {
    let with_share = |name: String, share: f64| format!("{name} ({:.0}%)", 100.0 * share);
    let blocks = demand.blocks.iter().map(|(address, request, share)| {
        with_share(format!("{request} of device {address}"), *share)
    });
    let clients = demand
        .clients
        .iter()
        .filter_map(|(client, share)| Some(with_share(peer_of(*client)?, *share)));
    let sentence = |start: &str, names: Vec<String>| {
        (!names.is_empty()).then(|| format!("{start} {}.", names.join(", ")))
    };
    let sentences = [
        sentence("Most of its time is wanted for", blocks.collect()),
        sentence("The busiest clients are", clients.collect()),
    ];
    sentences.into_iter().flatten().collect()
}
