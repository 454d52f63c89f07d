//! The findings of a line that only listens. Cures that change how devices are asked are not ours to apply there.

use std::time::Duration;

use super::LineStats;
use super::line_stats::DeviceStats;
use crate::event::{LineError, Outcome};
use crate::findings::{Finding, Kind, Subject};
use crate::settings::Settings;
use crate::wire::Address;

/// A master is given this long to be heard at first.
const FIRST_WAIT: Duration = Duration::from_secs(15);
/// One lost reply leaves some ambiguous ones behind, and that needs no cure.
const LASTING_DOUBT: Duration = Duration::from_secs(10);
const SHORTEST_TIMEOUT: Duration = Duration::from_millis(200);

pub fn findings(line: &Settings, stats: &LineStats) -> Vec<Finding> {
    if let Some(kind) = of_whole_line(stats) {
        return vec![Finding::new(kind)];
    }
    let has_lately = |device: &DeviceStats, error| stats.has_lately(device.error(error));
    let devices = |matches: &dyn Fn(&DeviceStats) -> bool| -> Vec<Address> {
        let all = stats.listed_devices(line).filter(|(_, it)| matches(it));
        all.map(|(address, _)| address).collect()
    };
    let is_late = |it: &DeviceStats| has_lately(it, LineError::LateReply);
    let is_silent = |it: &DeviceStats| {
        let timeouts = it.outcome(Outcome::Timeout);
        stats.has_lately(timeouts) && timeouts.last > it.last_reply && !is_late(it)
    };
    let is_in_doubt = |it: &DeviceStats| {
        let times = it
            .in_doubt_since
            .zip(it.error(LineError::AmbiguousReply).last);
        has_lately(it, LineError::AmbiguousReply)
            && times.is_some_and(|(first, last)| last.since(first) > LASTING_DOUBT)
    };
    let (heard, damaged) = (
        devices(&|it| stats.is_recent(it.last_reply) || has_lately(it, LineError::Checksum)),
        devices(&|it| has_lately(it, LineError::Checksum)),
    );
    let damage = match damaged.len() > 1 && damaged.len() == heard.len() {
        true => Kind::LineDamage,
        false => Kind::DeviceDamage,
    };
    let late = Finding::new(Kind::LateReplies)
        .without_keys()
        .with_advice("make the other master's timeout longer, and the device's `timeout` as long");
    let of_devices = [
        (Finding::new(Kind::DeviceSilent), devices(&is_silent)),
        (Finding::new(damage), damaged),
        (late, devices(&is_late)),
    ];
    let of_devices = of_devices.into_iter().filter(|(_, all)| !all.is_empty());
    let mut found = Vec::from_iter(of_devices.map(|(it, all)| it.about(Subject::Devices(all))));
    let is_missed = |it: &DeviceStats| {
        let has_a_cause = is_silent(it) || is_in_doubt(it);
        stats.has_lately(it.outcome(Outcome::NotOverheard)) && !has_a_cause
    };
    let of_doubt = devices(&is_in_doubt).into_iter().map(|address| {
        let slowest = stats.devices[&address].slowest_response.unwrap_or_default();
        let timeout = SHORTEST_TIMEOUT.max(2 * slowest);
        Finding::new(Kind::AmbiguousReplies)
            .with_duration(timeout)
            .of(address)
    });
    let of_misses =
        devices(&is_missed)
            .into_iter()
            .map(|address| match line.device(address).cache {
                Some(age) => Finding::new(Kind::NotOverheard)
                    .with_duration(age * 5)
                    .of(address),
                None => Finding::new(Kind::NotOverheard).of(address),
            });
    for finding in of_doubt.chain(of_misses) {
        if !found.iter_mut().any(|it| it.absorb(&finding)) {
            found.push(finding);
        }
    }
    let is_noisy = stats.has_lately(stats.error(LineError::Noise));
    found.extend(is_noisy.then(|| Finding::new(Kind::Noise)));
    found
}

fn of_whole_line(stats: &LineStats) -> Option<Kind> {
    let has_lately = |error| stats.has_lately(stats.error(error));
    let count = |error| stats.error(error).count;
    let is_of_device = |(_, it): (Address, &DeviceStats)| {
        let errors = [LineError::Checksum, LineError::LateReply].map(|error| it.error(error));
        stats.is_recent(it.last_reply) || errors.into_iter().any(|it| stats.has_lately(it))
    };
    let has_timeouts = |(_, it): (Address, &DeviceStats)| it.offline;
    match stats.is_recent(stats.last_request) {
        true if stats.real_devices().any(is_of_device) => None,
        true => stats
            .real_devices()
            .any(has_timeouts)
            .then_some(Kind::OneDirection),
        // Now and then garbage passes for a frame.
        false
            if has_lately(LineError::WrongAddress)
                && count(LineError::WrongAddress) >= count(LineError::Noise) =>
        {
            Some(Kind::OneDirection)
        }
        false if has_lately(LineError::Noise) => Some(Kind::Unreadable),
        false => {
            let has_waited = stats.now.since(stats.opened_at) > FIRST_WAIT;
            (has_waited && !stats.is_recent(stats.last_heard)).then_some(Kind::NothingHeard)
        }
    }
}
