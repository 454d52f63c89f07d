//! Warnings about the keys by which a site is watched: `name`, `poll` and `point_metrics`.

use std::collections::HashMap;

use humantime::format_duration;

use super::Site;
use crate::settings::DeviceSettings;

pub fn warnings(site: &Site) -> Vec<String> {
    let mut warnings = Vec::new();
    for (index, line) in site.lines.iter().enumerate() {
        for (addresses, device) in &line.bus.devices {
            let is_reached = site
                .listeners
                .iter()
                .any(|it| it.routes.reach(index, *addresses));
            let found = match line.bus.listen_only {
                true => [None, unseen_gauges(device, site.http.is_some())],
                false => [
                    hidden_silence(device),
                    unseen_gauges(device, site.http.is_some())
                        .or_else(|| empty_gauges(device, is_reached)),
                ],
            };
            let found = found.into_iter().flatten();
            warnings.extend(
                found.map(|it| format!("line \"{}\": device {addresses}: {it}", line.name)),
            );
        }
    }
    if site.listeners.is_empty() && site.http.is_none() {
        warnings.push(
            "without a [[listener]] or [http], nobody can see what is polled or overheard".into(),
        );
    }
    warnings.extend(shared_name(site));
    warnings
}

fn hidden_silence(device: &DeviceSettings) -> Option<String> {
    let (period, profile) = (device.poll.as_ref()?.period, device.profile.as_ref()?);
    let timeout = profile
        .contact_timeout
        .filter(|timeout| period <= *timeout)?;
    Some(format!(
        "it falls back to safe outputs when nobody asks it for {} (`contact_timeout`), and `poll` would hide a dead SCADA from it",
        format_duration(timeout)
    ))
}

fn unseen_gauges(device: &DeviceSettings, has_http: bool) -> Option<String> {
    (device.point_metrics.is_some() && !has_http)
        .then(|| "`point_metrics` has no effect without [http]".into())
}

fn empty_gauges(device: &DeviceSettings, is_reached: bool) -> Option<String> {
    let max_age = device.point_metrics?;
    match &device.poll {
        None if !is_reached => Some(
            "`point_metrics` stays empty, since no client can read it; add poll = \"10s\"".into(),
        ),
        Some(poll) if poll.period >= max_age => Some(format!(
            "its gauges vanish between two polls; set `point_metrics` to {} or more",
            format_duration(poll.period * 2)
        )),
        _ => None,
    }
}

/// The first, since a range would give many.
fn shared_name(site: &Site) -> Option<String> {
    let mut seen = HashMap::new();
    let mut all = site.lines.iter().flat_map(|line| {
        let named = line
            .bus
            .configured()
            .filter(|(_, device)| device.name.is_some());
        named.map(move |(address, _)| (line, address))
    });
    all.find_map(|(line, address)| {
        let name = line.bus.name_of(address)?;
        let (other_line, other) = seen.insert(name.to_lowercase(), (&line.name, address))?;
        Some(format!(
            "device {other} of line \"{other_line}\" and device {address} of line \"{}\" are both called \"{name}\"; \
             give each its own `name`, as with \"Room {{address}}\" for a range",
            line.name
        ))
    })
}
