//! A whole site file.

#[cfg(test)]
mod conflict_tests;
mod conflicts;
mod device_entry;
pub mod dial_in;
pub mod far_end;
pub mod http;
pub mod line;
pub mod listener;
mod listening;
mod mbusd_conf;
pub mod port;
pub mod route;
pub mod tls;
mod virtual_device;
mod virtual_warnings;
mod warnings;
mod watching;
mod way;
mod write_rule;
mod write_warnings;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use self::device_entry::Profiles;
use self::http::Http;
use self::line::{Endpoint, Line};
use self::listener::{Listener, Place};
use self::tls::MakeTrust;
use super::reader::section::{Section, read_file};
use super::{Error, Source, keys};
use crate::virtual_device::Map;

/// Each line is a thread.
const MAX_LINES: usize = 256;
/// No key, but in doubt like one once a line, a profile or a virtual device has a mistake.
/// What is said of devices' points might then be wrong.
const DEVICES: &str = "the devices";

#[derive(Clone, Debug, PartialEq)]
pub struct Site {
    pub lines: Vec<Line>,
    pub virtual_devices: Vec<Arc<Map>>,
    pub listeners: Vec<Listener>,
    pub http: Option<Http>,
    /// What was read one way, and may have been meant another.
    pub doubts: Vec<String>,
}

impl Site {
    pub fn load(path: &Path, make_trust: MakeTrust) -> Result<Self, Error> {
        Self::parse(&Source::read(path)?, make_trust)
    }

    pub fn parse(source: &Source, make_trust: MakeTrust) -> Result<Self, Error> {
        Self::read(source, make_trust)
            .map_err(|error| mbusd_conf::recognise(source).unwrap_or(error))
    }

    pub fn read(source: &Source, make_trust: MakeTrust) -> Result<Self, Error> {
        read_file(source, "a site file", |top| {
            top.allow_only(&[keys::SITE]);
            let mut site = Self {
                lines: Vec::new(),
                virtual_devices: Vec::new(),
                listeners: Vec::new(),
                http: None,
                doubts: Vec::from_iter(source.doubt()),
            };
            top.doubt_on_mistake(DEVICES, || site.read_lines(top));
            top.doubt_on_mistake(DEVICES, || site.read_virtual_devices(top));
            site.read_listeners(top, make_trust);
            if let Some(section) = top.section("http", "[http]")
                && let Some(http) = Http::read(&section)
            {
                site.check_bind_is_free(&section, http.bind, false);
                site.http = Some(http);
            }
            Some(site)
        })
    }

    fn read_lines(&mut self, top: &Section<'_>) {
        let mut profiles = Profiles::default();
        for section in top.sections("line", "[[line]]") {
            if self.lines.len() == MAX_LINES {
                let cause = format!("there are more than {MAX_LINES} lines");
                section.report(cause, "run a second gateway");
                return top.doubt("line");
            }
            let line = line::read(&section, &self.lines, &mut profiles);
            self.lines.push(line);
            self.doubts.extend(numbered_registers(&section));
        }
        if self.lines.is_empty() {
            top.given(&["line"]).report_at(
                "line",
                "the site has no serial line",
                "add a [[line]] with its port and baud rate, or with `connect`",
            );
        }
    }

    fn read_virtual_devices(&mut self, top: &Section<'_>) {
        self.virtual_devices = virtual_device::read_all(top, &self.lines);
        for device in top.sections("virtual", "[[virtual]]") {
            for block in device.sections("block", "[[virtual.block]]") {
                self.doubts
                    .extend(["at", "start"].iter().filter_map(|key| block.doubt_at(key)));
            }
        }
    }

    fn read_listeners(&mut self, top: &Section<'_>, make_trust: MakeTrust) {
        for section in top.sections("listener", "[[listener]]") {
            let listener = listener::read(
                &section,
                &self.lines,
                &self.virtual_devices,
                &self.listeners,
                make_trust,
            );
            let rules = section.sections("write", "[[listener.write]]");
            self.doubts
                .extend(rules.filter_map(|it| it.doubt_at("registers")));
            if let Some(bind) = listener.bind() {
                self.check_bind_is_free(&section, bind, listener.is_udp());
                self.check_no_line_leads_to(&section, bind, listener.is_udp());
            }
            self.listeners.push(listener);
        }
        if self.listeners.is_empty() && !self.lines.iter().any(|line| line.bus.needs_no_client()) {
            if top
                .sections("line", "[[line]]")
                .any(|it| !it.is_sure(&["listen_only"]))
            {
                return;
            }
            let lines = top.sections("line", "[[line]]");
            let mut entries =
                lines.flat_map(|it| Vec::from_iter(it.sections("device", "[[line.device]]")));
            if entries.any(|it| {
                !it.is_sure(&["poll"]) || it.has("poll") && !it.is_sure(&["profile", "poll_points"])
            }) {
                return;
            }
            top.given(&["listener"]).report(
                "the site has no listener",
                "add a [[listener]] with bind = \"127.0.0.1:502\", or give devices a `poll`",
            );
        }
    }

    fn check_no_line_leads_to(&mut self, section: &Section<'_>, bind: SocketAddr, is_udp: bool) {
        for line in self.lines.iter_mut().filter(|it| it.bus.is_udp == is_udp) {
            if let Err(cause) = line.note_listener(bind)
                && let Endpoint::FarEnd(far_end) = &mut line.endpoint
            {
                section.report_at("bind", cause, "change `connect` or `bind`");
                // Or every later listener would be blamed too.
                far_end.own_listeners.clear();
            }
        }
    }

    /// A site of one line and one listener, through which every unit passes unchanged.
    pub fn single(mut line: Line, bind: SocketAddr) -> Self {
        // The driver refuses it too, and says why.
        let _leads_back = (!line.bus.is_udp).then(|| line.note_listener(bind));
        Self {
            lines: vec![line],
            virtual_devices: Vec::new(),
            listeners: vec![Listener::new(Place::Socket(bind))],
            http: None,
            doubts: Vec::new(),
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        let of_http = self.http.as_ref().and_then(warnings::of_http);
        let (of_lines, of_listeners) = (
            warnings::of_lines(&self.lines, &self.listeners),
            warnings::of_listeners(&self.listeners, &self.lines),
        );
        self.doubts
            .iter()
            .cloned()
            .chain(of_lines)
            .chain(conflicts::of(&self.lines, &self.listeners))
            .chain(virtual_warnings::of(self))
            .chain(watching::warnings(self))
            .chain(of_listeners)
            .chain(of_http)
            .collect()
    }

    fn check_bind_is_free(&self, section: &Section<'_>, bind: SocketAddr, is_udp: bool) {
        let listeners = self.listeners.iter().filter(|it| it.is_udp() == is_udp);
        let listeners = listeners.filter_map(|it| Some((it.bind()?, "the listener".into())));
        let lines = self.lines.iter().filter(|_| !is_udp);
        let lines = lines.filter_map(|it| Some((it.endpoint.dial_in()?.bind, it.title())));
        let mut users = listeners.chain(lines);
        if let Some((other, user)) = users.find(|(other, _)| way::clashes(bind, *other)) {
            let cause = format!("{bind} is already taken by {user} on {other}");
            section.report_at("bind", cause, "choose another port or address");
        }
    }
}

/// Register ranges that are written like 40001. A protection at the wrong address protects nothing.
fn numbered_registers(line: &Section<'_>) -> Vec<String> {
    let mut doubts = Vec::new();
    for entry in line.sections("device", "[[line.device]]") {
        let keys = keys::REGISTER_RANGES.iter();
        doubts.extend(keys.filter_map(|key| entry.doubt_at(key)));
    }
    doubts
}
