//! One listening socket and its thread, for as long as any line waits for calls there.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::sync::{CancellationToken, DropGuard};
use tracing::info;

use super::refusals::{Refusal, Refusals, check_replacement};
use super::registration::{fits, is_begun};
use crate::config::{DialIn, LONGEST_MARKER, spell_marker};
use crate::link::BACKLOG_TIME;
use crate::observe::{BoundedTasks, CallRefusal, RefusedCalls};
use crate::system::thread;

/// Connections that have not registered yet. The oldest makes room.
pub const MAX_STRANGERS: usize = 32;
const REGISTRATION_TIME: Duration = Duration::from_secs(10);
const CALLS_WAITING: usize = 2;
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// A connection that has registered, and where it is from.
pub type Call = (std::net::TcpStream, SocketAddr);

type Line = (DialIn, mpsc::Sender<Call>);

#[derive(Clone, Default)]
struct Lines(Arc<Mutex<Vec<Line>>>);

impl Lines {
    fn open(&self) -> MutexGuard<'_, Vec<Line>> {
        let mut lines = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        lines.retain(|(_, calls)| !calls.is_closed());
        lines
    }

    fn any(&self, holds: impl Fn(&DialIn) -> bool) -> bool {
        self.open().iter().any(|(line, _)| holds(line))
    }
}

struct Acceptor {
    lines: Lines,
    refusals: Refusals,
    _stop: DropGuard,
}

/// What the lines of one gateway share.
#[derive(Clone, Default)]
pub struct Acceptors(Arc<Mutex<BTreeMap<SocketAddr, Weak<Acceptor>>>>);

/// One line's.
pub struct Calls {
    pub line: DialIn,
    pub waiting: mpsc::Receiver<Call>,
    acceptor: Arc<Acceptor>,
}

impl Calls {
    /// Whether this call may take the place of the connection from `old`. If not, it counts as refused.
    pub fn admit(&self, old: SocketAddr, (_, new): &Call) -> bool {
        let checked = check_replacement(&self.line, old, *new);
        checked
            .map_err(|refusal| self.acceptor.refusals.note(*new, refusal))
            .is_ok()
    }

    /// Those of all lines at this address.
    pub fn refused(&self) -> RefusedCalls {
        self.acceptor.refusals.record()
    }
}

impl Acceptors {
    pub fn calls_for(&self, line: &DialIn) -> io::Result<Calls> {
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|_, acceptor| acceptor.strong_count() > 0);
        let acceptor = match all.get(&line.bind).and_then(Weak::upgrade) {
            Some(acceptor) => acceptor,
            None => Arc::new(start(line.bind)?),
        };
        all.insert(line.bind, Arc::downgrade(&acceptor));
        let (calls, waiting) = mpsc::channel(CALLS_WAITING);
        acceptor.lines.open().push((line.clone(), calls));
        Ok(Calls {
            line: line.clone(),
            waiting,
            acceptor,
        })
    }
}

fn start(bind: SocketAddr) -> io::Result<Acceptor> {
    let socket = std::net::TcpListener::bind(bind)?;
    socket.set_nonblocking(true)?;
    let (address, lines, stop) = (
        socket.local_addr()?,
        Lines::default(),
        CancellationToken::new(),
    );
    let refusals = Refusals::at(address);
    let (own, record, stopped) = (lines.clone(), refusals.clone(), stop.clone());
    thread::spawn("dial-in", move || {
        let socket = TcpListener::from_std(socket)?;
        Ok(async move {
            stopped
                .run_until_cancelled(accept(socket, own, record))
                .await;
            Ok(())
        })
    })?;
    info!("far ends can dial in at {address}");
    Ok(Acceptor {
        lines,
        refusals,
        _stop: stop.drop_guard(),
    })
}

async fn accept(socket: TcpListener, lines: Lines, refusals: Refusals) {
    let mut strangers = BoundedTasks::new(MAX_STRANGERS);
    loop {
        let accepted = tokio::select! {
            biased;
            (peer, result) = strangers.next() => {
                if let Err::<(), Refusal>(refusal) = result {
                    refusals.note(peer, refusal);
                }
                continue;
            }
            accepted = socket.accept() => accepted,
        };
        let Ok((stream, peer)) = accepted else {
            sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        let (peer, lines) = (
            SocketAddr::new(peer.ip().to_canonical(), peer.port()),
            lines.clone(),
        );
        if lines.any(|line| line.allow.admits(peer.ip())) {
            let task = async move { (peer, admit(stream, peer, &lines).await) };
            strangers.spawn_on(task, &Handle::current()).await;
        } else {
            refusals.note(peer, (CallRefusal::Allow, "it is not in `allow`".into()));
        }
    }
}

async fn admit(mut stream: TcpStream, peer: SocketAddr, lines: &Lines) -> Result<(), Refusal> {
    let greeting = timeout(REGISTRATION_TIME, greeting(&mut stream, lines)).await;
    let silent = "it sent no whole registration; set it to send one when it connects";
    let greeting = greeting
        .ok()
        .flatten()
        .ok_or((CallRefusal::Unregistered, silent.into()))?;
    let lines = lines.open();
    let fitting = lines
        .iter()
        .filter_map(|it| Some((fits(&it.0, &greeting)?, it)));
    let Some((_, (line, calls))) = fitting.max_by_key(|(len, _)| *len) else {
        let shown = spell_marker(&greeting[..greeting.len().min(LONGEST_MARKER)]);
        return Err((
            CallRefusal::Unknown,
            format!("no line has registration = {shown}"),
        ));
    };
    if !line.allow.admits(peer.ip()) {
        return Err((CallRefusal::Allow, "it is not in its line's `allow`".into()));
    }
    let stream = stream
        .into_std()
        .map_err(|it| (CallRefusal::Busy, it.to_string()))?;
    calls.try_send((stream, peer)).map_err(|_| {
        (
            CallRefusal::Busy,
            "its line has not yet taken the earlier calls".into(),
        )
    })
}

/// Its first bytes. The rest of what it kept while it was away is dropped. `None` if it hangs up.
async fn greeting(stream: &mut TcpStream, lines: &Lines) -> Option<Vec<u8>> {
    let (mut greeting, mut buffer) = (Vec::new(), [0; 2 * LONGEST_MARKER]);
    let mut take = async |greeting: &mut Vec<u8>| {
        let count = stream.read(&mut buffer).await.ok().filter(|it| *it > 0)?;
        greeting.extend_from_slice(&buffer[..count]);
        greeting.truncate(buffer.len());
        Some(())
    };
    while !lines.any(|it| fits(it, &greeting).is_some()) && lines.any(|it| is_begun(it, &greeting))
    {
        take(&mut greeting).await?;
    }
    let end = Instant::now() + BACKLOG_TIME;
    while let Ok(taken) = timeout_at(end, take(&mut greeting)).await {
        taken?;
    }
    Some(greeting)
}
