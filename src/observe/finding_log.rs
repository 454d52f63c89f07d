//! Logs each of the lines' findings when it appears. They are worked out here, so that no line is held up by it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use super::log::warn_once;
use super::{View, diagnosis};
use crate::findings::Kind;

const INTERVAL: Duration = Duration::from_secs(2);
/// The recorder logs these as they happen.
const LOGGED_AT_ONCE: [Kind; 13] = [
    Kind::PortClosed,
    Kind::FarEndDown,
    Kind::TlsFailed,
    Kind::NoCall,
    Kind::RefusedCalls,
    Kind::PortShared,
    Kind::SecondMaster,
    Kind::AnswersAsZero,
    Kind::AnswersBroadcasts,
    Kind::OutOfOrder,
    Kind::EepromWear,
    Kind::EepromLimit,
    Kind::PartialWrite,
];

pub async fn log_findings(views: watch::Receiver<Arc<View>>) {
    let mut standing = BTreeSet::new();
    loop {
        tokio::time::sleep(INTERVAL).await;
        let (view, before) = (views.borrow().clone(), std::mem::take(&mut standing));
        for (line, stats) in view.line_stats().await {
            let found = diagnosis::findings(line, &stats, &|client| view.peer_of(client));
            for finding in found.iter().filter(|it| !LOGGED_AT_ONCE.contains(&it.kind)) {
                let key = format!("{} {}", line.name, finding.cause());
                if !before.contains(&key) {
                    let kind = format!("{} {}", finding.code(), line.name);
                    warn_once(kind, format!("line {}: {finding}", line.name));
                }
                standing.insert(key);
            }
        }
    }
}
