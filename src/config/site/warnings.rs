//! What is allowed, yet probably not what the site wants.

use std::collections::HashSet;
use std::sync::Arc;

use super::dial_in::DialIn;
use super::http::Http;
use super::line::Line;
use super::listener::{Allow, Listener};
use super::write_warnings;
use crate::config::profile;
use crate::device::{Profile, Ranges, Rules};
use crate::settings::DeviceSettings;
use crate::wire::{Mode, Span, Speed};

pub fn of_lines(lines: &[Line], listeners: &[Listener]) -> Vec<String> {
    let mut warnings = Vec::new();
    let mut of_profiles = ProfileWarnings::default();
    for (index, line) in lines.iter().enumerate() {
        let is_reached = |it: &Listener| it.routes.reach(index, Span::between(0, u16::MAX));
        let unrouted = (!listeners.iter().any(is_reached) && !line.bus.needs_no_client())
            .then(|| "no route leads to it".to_owned());
        let dial_in = line.endpoint.dial_in();
        let is_open = |it: &&DialIn| it.allow.is_open() && !it.bind.ip().is_loopback();
        let unguarded = dial_in.filter(is_open).map(|it| {
            format!(
                "anyone who can reach {} can pose as its far end, since a registration is no secret; \
                 restrict it with `allow`",
                it.bind
            )
        });
        let found = unrouted
            .into_iter()
            .chain(unguarded)
            .chain(line_warnings(line, &mut of_profiles));
        warnings.extend(found.map(|warning| format!("line \"{}\": {warning}", line.name)));
    }
    warnings
}

pub fn of_listeners(listeners: &[Listener], lines: &[Line]) -> Vec<String> {
    let mut warnings = Vec::new();
    let open: Vec<String> = listeners
        .iter()
        .filter(|it| anyone_can_write(it))
        .map(|listener| listener.place.to_string())
        .collect();
    if !open.is_empty() {
        warnings.push(format!(
            "anyone who can reach {} can write to the devices; restrict it with `allow`, `read_only` or `tls`",
            open.join(" or ")
        ));
    }
    for listener in listeners {
        let found = listener.tls.iter().flat_map(|tls| tls.trust.warnings());
        let forgeable = listener.is_udp().then(|| {
            "on UDP a sender's address can be forged, so `allow` and `from` protect only within a network \
             that you trust"
                .into()
        });
        let found = found
            .chain(forgeable)
            .chain(write_warnings::of(listener, lines));
        warnings.extend(found.map(|warning| format!("listener {}: {warning}", listener.place)));
    }
    warnings
}

fn anyone_can_write(listener: &Listener) -> bool {
    let is_reachable = listener
        .bind()
        .is_some_and(|bind| !bind.ip().to_canonical().is_loopback());
    let admits_anyone = listener.allow.is_open() && listener.tls.is_none();
    let rules = &listener.write_rules;
    let names_writers =
        !rules.is_empty() && rules.iter().all(|it| !Allow(it.from.clone()).is_open());
    is_reachable && admits_anyone && !listener.read_only && !names_writers
}

pub fn of_http(http: &Http) -> Option<String> {
    http.hosts.is_none().then(|| {
        "HTTP answers under any name, so a web page could read the line's traffic by DNS rebinding; \
         add `hosts = []` to [http], listing any names that you use for it (as a flag: --http-hosts)"
            .into()
    })
}

fn line_warnings<'a>(line: &'a Line, of_profiles: &mut ProfileWarnings<'a>) -> Vec<String> {
    let mut warnings = Vec::new();
    for (addresses, device) in &line.bus.devices {
        let against_manual = device
            .profile
            .iter()
            .filter(|_| !line.bus.is_modbus_tcp())
            .flat_map(|profile| ruled_out(profile, line, line.bus.speed_of(device), *addresses));
        let found = against_manual
            .chain(dropped_protections(device))
            .chain(of_profiles.new_for(device));
        warnings.extend(found.map(|warning| format!("device {addresses}: {warning}")));
    }
    let count: usize = line
        .bus
        .devices
        .iter()
        .map(|(addresses, _)| addresses.len())
        .sum();
    let most = line
        .bus
        .devices
        .iter()
        .filter_map(|(_, device)| device.profile.as_ref()?.devices_per_line)
        .min();
    if let Some(most) = most.filter(|most| count > *most && !line.bus.is_modbus_tcp()) {
        warnings.push(format!(
            "it has {count} devices, and a segment carries {most} without a repeater"
        ));
    }
    warnings
}

fn ruled_out(profile: &Profile, line: &Line, speed: Speed, addresses: Span) -> Vec<String> {
    fn unless_among<T: PartialEq>(
        allowed: &[T],
        value: &T,
        what: &str,
        show: fn(&T) -> String,
    ) -> Option<String> {
        let list = || allowed.iter().map(show).collect::<Vec<_>>().join(", ");
        (!allowed.is_empty() && !allowed.contains(value))
            .then(|| format!("{what} {}, only {}", show(value), list()))
    }
    let mode = line.bus.framing.mode;
    let ascii_bits = profile.ascii_data_bits.filter(|_| mode == Mode::Ascii);
    let outside = addresses
        .addresses()
        .find(|number| !profile.addresses.contain(*number));
    let address = outside.and_then(|number| {
        unless_among(
            profile.addresses.spans(),
            &Span::one(number),
            "address",
            Span::to_string,
        )
    });
    [
        unless_among(&profile.modes, &mode, "mode", Mode::to_string),
        unless_among(&profile.bauds, &speed.baud, "baud rate", u32::to_string),
        unless_among(&profile.parities, &speed.format.parity, "parity", |it| {
            format!("{it:?}").to_lowercase()
        }),
        unless_among(
            ascii_bits.as_slice(),
            &speed.format.data_bits,
            "ASCII data bits",
            u8::to_string,
        ),
        address,
    ]
    .into_iter()
    .flatten()
    .map(|what| format!("{} does not support {what}", profile.name))
    .collect()
}

/// A list in the site replaces the profile's. Whoever means to drop it all writes an empty one.
fn dropped_protections(device: &DeviceSettings) -> Vec<String> {
    fn lists(rules: &Rules) -> [(&str, &Ranges); 7] {
        [
            ("read_alone", &rules.read_alone),
            ("keep_together", &rules.keep_together),
            ("clears_on_read", &rules.clears_on_read),
            ("no_write", &rules.no_write.registers),
            ("no_write_coils", &rules.no_write.coils),
            ("eeprom", &rules.eeprom.registers),
            ("eeprom_coils", &rules.eeprom.coils),
        ]
    }
    let Some(profile) = &device.profile else {
        return Vec::new();
    };
    let dropped = |((key, own), (_, profiles)): ((&str, &Ranges), (&str, &Ranges))| {
        let kept = own.merged();
        let span = profiles
            .spans()
            .iter()
            .find(|span| !kept.is_empty() && !kept.iter().any(|it| it.contains(**span)))?;
        Some(format!(
            "`{key}` replaces the profile's list, and leaves out {span}; add that to keep it"
        ))
    };
    lists(&device.rules)
        .into_iter()
        .zip(lists(&profile.rules))
        .filter_map(dropped)
        .collect()
}

/// Gives a profile's warnings at the first entry that they hold for.
#[derive(Default)]
struct ProfileWarnings<'a> {
    /// An entry's own keys can make other rules of the profile's, and so put more points out of reach.
    examined: Vec<(&'a Arc<Profile>, &'a Arc<Rules>)>,
    given: HashSet<(&'a str, String)>,
}

impl<'a> ProfileWarnings<'a> {
    fn new_for(&mut self, device: &'a DeviceSettings) -> Vec<String> {
        let Some(profile) = &device.profile else {
            return Vec::new();
        };
        let mut examined = self.examined.iter();
        if examined.any(|(it, rules)| Arc::ptr_eq(it, profile) && **rules == device.rules) {
            return Vec::new();
        }
        self.examined.push((profile, &device.rules));
        let mut warnings = profile::warnings::of(device);
        warnings.retain(|warning| self.given.insert((&profile.name, warning.clone())));
        warnings
    }
}
