//! Warnings about a line with `listen_only`.

use super::line::Line;
use super::listener::Listener;
use crate::wire::Span;

/// `index` is the line's.
pub fn warnings(line: &Line, index: usize, listeners: &[Listener]) -> Vec<String> {
    let entries = || line.bus.devices.iter().map(|(_, device)| &**device);
    let all = || entries().chain([&*line.bus.other_devices]);
    let keys = [
        ("poll", all().any(|it| it.poll.is_some())),
        ("prefetch", all().any(|it| it.prefetch)),
        ("retries", all().any(|it| it.retries > 0)),
        ("baud` or `format", all().any(|it| it.speed.is_some())),
    ];
    let unused = keys.iter().filter(|(_, is_set)| *is_set);
    let mut warnings =
        Vec::from_iter(unused.map(|(key, _)| {
            format!("a device's `{key}` has no effect, since the line only listens")
        }));
    let is_reached = |it: &Listener| it.routes.reach(index, Span::between(0, u16::MAX));
    if listeners.iter().any(is_reached) && entries().all(|it| it.cache.is_none()) {
        warnings.push(
            "clients get 0B for every read, since it only listens and no device has a `cache`; add \
             [[line.device]] with the oldest that a value may be, like cache = \"10s\""
                .into(),
        );
    }
    warnings
}
