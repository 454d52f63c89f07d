//! What `--details` and `--site` add to a scan: `doctor`'s examination of each device.

use std::time::Duration;

use super::found::Found;
use crate::ask::doctor::{Case, Reach, Read, Reads};
use crate::ask::probe::identify::Catalogue;
use crate::ask::site_file::{self, Entry};
use crate::ask::target::apply_profile;
use crate::config::Line;
use crate::console::Done;
use crate::settings::DEFAULT_TIMEOUT;

/// A slower neighbour would hold up the examination of every other device.
const QUICK_NEIGHBOUR: Duration = Duration::from_millis(200);

/// `None` if the device has no register that is known to be safe to read.
pub fn case(
    args: &super::Args,
    models: &Catalogue,
    line: &Line,
    device: &Found,
    all: &[Found],
) -> Done<Option<Case>> {
    let mut line = line.clone();
    // The site file will name it, so only what it leaves uncured is a finding.
    if let Some(name) = device.profile.as_ref().filter(|_| args.site) {
        apply_profile(&mut line, name)?;
    }
    line.edit_devices(|it| it.timeout = it.timeout.max(DEFAULT_TIMEOUT));
    let settings = line.bus.device(line.bus.address(device.address));
    let reads = Reads::chosen(&settings, models);
    let others = all.iter().filter(|it| it.address != device.address);
    let neighbour = others
        .filter(|it| args.site && it.round_trip < QUICK_NEIGHBOUR)
        .min_by_key(|it| it.address.abs_diff(device.address))
        .map(|it| (line.bus.address(it.address), Read::first_register()));
    Ok(reads.map(|reads| Case {
        other_framings: Vec::new(),
        address: device.address,
        reads,
        neighbours: Vec::from_iter(neighbour),
        reach: match args.target.gateway {
            Some(_) => Reach::Gateway,
            None => Reach::Scan,
        },
        line,
    }))
}

pub fn site(line: &Line, known: &[String], found: &[Found]) -> String {
    let entries = found.iter().map(|device| {
        let profile = device.profile.iter();
        Entry {
            address: device.address,
            known: profile
                .map(|name| format!("profile = \"{name}\" # by its model code"))
                .chain(device.sunspec_advice().map(|advice| format!("# {advice}")))
                .collect(),
            diagnosis: device.diagnosis.as_ref(),
        }
    });
    site_file::text("scan", line, known, &entries.collect::<Vec<_>>())
}
