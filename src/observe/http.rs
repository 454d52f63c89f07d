//! The read-only HTTP listener. One request per connection, with every resource bounded.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use percent_encoding::percent_decode_str;
use serde::Serialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::{Mutex, watch};
use tokio::time::{sleep, sleep_until, timeout};

use super::capture::Captured;
use super::courses::{self, Courses};
use super::log::warn_once;
use super::page;
use super::pcap;
use super::status::{DeviceHistory, FrameStatus, Status};
use super::{BoundedTasks, Inquiry, Metrics, View};
use crate::config::Http;
use crate::wire::Mode;

pub const MAX_CONNECTIONS: usize = 16;
const MAX_HEAD: usize = 16 * 1024;
/// As much of a refused name as is logged.
const LONGEST_HOST: usize = 255;
const REQUEST_TIME: Duration = Duration::from_secs(5);
const RESPONSE_TIME: Duration = Duration::from_secs(20);
/// The least pause between two responses. Each one costs every line an inquiry.
const PACE: Duration = Duration::from_millis(10);
const FRAMES_PER_POLL: usize = 200;
const FRAMES_PER_CAPTURE: usize = 4096;

pub struct Server {
    view: watch::Receiver<Arc<View>>,
    metrics: Arc<Metrics>,
    started: Instant,
    courses: Mutex<Courses>,
    /// Held while a response is made. Its value is when the next may begin.
    next_turn: Mutex<Instant>,
}

struct Request {
    method: String,
    target: String,
    /// The values of its `Host` headers. A browser always sends one.
    hosts: Vec<String>,
}

struct Response {
    status: &'static str,
    headers: String,
    body: Vec<u8>,
}

impl Response {
    fn new(status: &'static str, content_type: &str, body: impl Into<Vec<u8>>) -> Self {
        Self {
            status,
            headers: format!("Content-Type: {content_type}\r\n"),
            body: body.into(),
        }
    }

    fn text(status: &'static str, body: &str) -> Self {
        Self::new(status, "text/plain; charset=utf-8", format!("{body}\n"))
    }

    fn json(value: &impl Serialize) -> Self {
        Self::new(
            "200 OK",
            "application/json",
            serde_json::to_vec(value).unwrap_or_default(),
        )
    }

    fn with_header(mut self, header: &str) -> Self {
        self.headers.extend([header, "\r\n"]);
        self
    }
}

impl Server {
    pub fn new(view: watch::Receiver<Arc<View>>, metrics: Arc<Metrics>) -> Self {
        let started = Instant::now();
        Self {
            view,
            metrics,
            started,
            courses: Mutex::default(),
            next_turn: Mutex::new(started),
        }
    }

    /// Runs until dropped. When all places are taken, the oldest connection makes room.
    pub async fn serve(self: Arc<Self>, listener: TcpListener, config: watch::Receiver<Arc<Http>>) {
        let mut connections = BoundedTasks::new(MAX_CONNECTIONS);
        let mut recording = std::pin::pin!(self.record_courses());
        loop {
            let accepted = tokio::select! {
                biased;
                // A client that fails or stalls has only its own response to lose.
                _ = connections.next() => continue,
                () = &mut recording => continue,
                accepted = listener.accept() => accepted,
            };
            match accepted {
                Ok((stream, peer))
                    if config.borrow().allow.admits(peer.ip()) || is_local(&stream, peer) =>
                {
                    let (server, config) = (Arc::clone(&self), Arc::clone(&config.borrow()));
                    let answer = async move {
                        timeout(RESPONSE_TIME, server.answer(stream, peer, &config)).await
                    };
                    connections.spawn_on(answer, &Handle::current()).await;
                }
                Ok((_, peer)) => self.note_refusal(peer),
                Err(error) => {
                    warn_once(
                        "http accept".into(),
                        format!("HTTP: cannot accept a connection: {error}"),
                    );
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    /// Never ends.
    async fn record_courses(&self) {
        loop {
            let view = Arc::clone(&self.view.borrow());
            let is_running = |name: &str| view.lines.iter().any(|it| it.config.name == name);
            self.courses.lock().await.retain_lines(is_running);
            for line in &view.lines {
                if let Some(stats) = line.ask(Inquiry::Stats).await {
                    self.courses.lock().await.sample(&line.config, &stats);
                }
            }
            drop(view);
            sleep(courses::INTERVAL).await;
        }
    }

    async fn device_history(&self, view: &View, query: &str) -> Response {
        let name = parameter(query, "line").map(|it| percent_decode_str(it).decode_utf8_lossy());
        let number = parameter(query, "address").and_then(|it| it.parse().ok());
        let Some((name, number)) = name.zip(number) else {
            return Response::text("400 Bad Request", "give a device's `line` and `address`");
        };
        let Some(line) = view.lines.iter().find(|it| it.config.name == name) else {
            return Response::text("404 Not Found", "there is no such line");
        };
        let address = line.config.bus.address(number);
        let Some(report) = line.ask(|reply| Inquiry::Device(address, reply)).await else {
            return Response::text("503 Service Unavailable", "the line is stuck");
        };
        let mut courses = self.courses.lock().await;
        let own = courses.look_at(&line.config, address);
        Response::json(&DeviceHistory::of(&line.config, &report, own))
    }

    fn note_refusal(&self, peer: SocketAddr) {
        self.metrics.count_http_refusals(1);
        warn_once(
            "http allow".into(),
            format!("HTTP: refused {peer}, which is not in `allow`"),
        );
    }

    fn refuse_host(&self, peer: SocketAddr, host: &str) -> Response {
        self.metrics.count_http_refusals(1);
        let host: String = host.chars().take(LONGEST_HOST).collect();
        warn_once(
            "http hosts".into(),
            format!("HTTP: refused {peer}: the name {host:?} is not in `hosts`"),
        );
        Response::text(
            "403 Forbidden",
            "this name is not in `hosts` of [http]; add it there, or use the IP address",
        )
    }

    async fn answer(
        &self,
        mut stream: TcpStream,
        peer: SocketAddr,
        config: &Http,
    ) -> io::Result<()> {
        let request = timeout(REQUEST_TIME, read_request(&mut stream)).await;
        // This machine may ask for its own gateway's health, whatever `allow` says.
        let asks_for_health =
            matches!(&request, Ok(Ok(Some(request))) if request.target == "/healthz");
        if !asks_for_health && !config.allow.admits(peer.ip()) {
            self.note_refusal(peer);
            return Ok(());
        }
        let request = request??;
        let response = match &request {
            Some(request)
                if let Some(host) = request.hosts.iter().find(|host| !config.serves(host)) =>
            {
                self.refuse_host(peer, host)
            }
            Some(Request { method, target, .. }) if method == "GET" || method == "HEAD" => {
                let mut next_turn = self.next_turn.lock().await;
                sleep_until((*next_turn).into()).await;
                let began = Instant::now();
                *next_turn = began + PACE;
                let response = self.respond(target).await;
                // However large the site, making responses takes a fifth of one processor at most.
                *next_turn = Instant::now()
                    + PACE
                        .max(began.elapsed() * 4)
                        .min(Duration::from_millis(500));
                response
            }
            Some(_) => Response::text("405 Method Not Allowed", "this listener is read-only")
                .with_header("Allow: GET, HEAD"),
            None => Response::text("400 Bad Request", "not an HTTP request, or too long"),
        };
        let Response {
            status,
            headers,
            body,
        } = response;
        let head = format!(
            "HTTP/1.1 {status}\r\n{headers}Content-Length: {}\r\nCache-Control: no-store\r\n\
             X-Content-Type-Options: nosniff\r\nConnection: close\r\n\r\n",
            body.len()
        );
        stream.set_nodelay(true)?;
        stream.write_all(head.as_bytes()).await?;
        if request.is_none_or(|request| request.method != "HEAD") {
            stream.write_all(&body).await?;
        }
        drop(body);
        stream.shutdown().await?;
        // Closing with unread input would reset the connection, and could take the response with it.
        tokio::io::copy(
            &mut stream.take(4 * MAX_HEAD as u64),
            &mut tokio::io::sink(),
        )
        .await
        .map(drop)
    }

    async fn respond(&self, target: &str) -> Response {
        let view = Arc::clone(&self.view.borrow());
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        match path {
            "/" => page(),
            "/metrics" => {
                let text = self.metrics.render(&view.line_stats().await, &view);
                Response::new("200 OK", "text/plain; version=0.0.4; charset=utf-8", text)
            }
            "/healthz" => match view.stuck_lines().await.as_slice() {
                [] => Response::text("200 OK", "ok"),
                stuck => Response::text(
                    "503 Service Unavailable",
                    &format!("stuck lines: {}", stuck.join(", ")),
                ),
            },
            "/api/status" => match parameter(query, "values").map_or(Ok(true), str::parse) {
                Ok(values) => {
                    Response::json(&Status::of(&view, self.started.elapsed(), values).await)
                }
                Err(_) => Response::text("400 Bad Request", "`values` is true or false"),
            },
            "/api/history" => self.device_history(&view, query).await,
            "/api/traffic" => {
                let Ok(after) = parameter(query, "after").map_or(Ok(0), str::parse) else {
                    return Response::text("400 Bad Request", "`after` is a frame's number");
                };
                let frames = recent_frames(&view, after, FRAMES_PER_POLL).await;
                let describe =
                    |(line, frame): &(usize, Captured)| match line.checked_sub(view.lines.len()) {
                        Some(index) => {
                            let listener = &view.listeners[index];
                            let mode = listener.config.framing.map(|it| it.mode);
                            FrameStatus::of(&listener.name, mode == Some(Mode::Ascii), frame)
                        }
                        None => FrameStatus::on_line(&view.lines[*line].config, frame),
                    };
                Response::json(&frames.iter().map(describe).collect::<Vec<_>>())
            }
            "/api/writes" => match (
                parameter(query, "limit").map_or(Ok(usize::MAX), str::parse),
                &view.writes,
            ) {
                (Ok(most), Some(writes)) => Response::json(&writes.latest(most).await),
                _ => Response::text("400 Bad Request", "`limit` is a number of writes"),
            },
            "/api/devices" => Response::json(&super::directory::Directory::of(&view)),
            "/capture.pcap" => {
                let file = pcap::write(&recent_frames(&view, 0, FRAMES_PER_CAPTURE).await);
                Response::new("200 OK", "application/vnd.tcpdump.pcap", file)
                    .with_header("Content-Disposition: attachment; filename=\"multidrop.pcap\"")
            }
            _ => Response::text(
                "404 Not Found",
                "try /, /metrics, /healthz, /api/status, /api/history, /api/traffic, /api/writes or /capture.pcap",
            ),
        }
    }
}

fn parameter<'a>(query: &'a str, name: &str) -> Option<&'a str> {
    query
        .split('&')
        .find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
}

/// A connection to one of this machine's own addresses comes from that same address.
fn is_local(stream: &TcpStream, peer: SocketAddr) -> bool {
    peer.ip().to_canonical().is_loopback()
        || stream.local_addr().is_ok_and(|own| own.ip() == peer.ip())
}

fn page() -> Response {
    let nonce = format!("{:032x}", fastrand::u128(..));
    let policy = format!(
        "Content-Security-Policy: default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; \
         connect-src 'self'; img-src data:; base-uri 'none'"
    );
    Response::new("200 OK", "text/html; charset=utf-8", page::html(&nonce)).with_header(&policy)
}

/// The newest frames numbered above `after`, oldest first, each with the index of its line.
/// Listeners are counted on after the lines.
async fn recent_frames(view: &View, after: u64, most: usize) -> Vec<(usize, Captured)> {
    // Lines are asked one by one. Without this bound a poller would skip what the first sent meanwhile.
    let newest = Captured::last_number();
    let after = after.max(newest.saturating_sub(most as u64));
    let mut frames = Vec::new();
    for (index, line) in view.lines.iter().enumerate() {
        let own = line
            .ask(|reply| Inquiry::Traffic(after, reply))
            .await
            .unwrap_or_default();
        frames.extend(
            own.into_iter()
                .filter(|frame| frame.number <= newest)
                .map(|frame| (index, frame)),
        );
    }
    for (index, listener) in (view.lines.len()..).zip(&view.listeners) {
        let own = listener.stats.captured(after).into_iter();
        frames.extend(
            own.filter(|frame| frame.number <= newest)
                .map(|frame| (index, frame)),
        );
    }
    frames.sort_by_key(|(_, frame)| frame.number);
    frames
}

/// `None` for what is not HTTP.
async fn read_request(stream: &mut TcpStream) -> io::Result<Option<Request>> {
    let mut head = Vec::with_capacity(1024);
    while head.len() < MAX_HEAD {
        if stream.read_buf(&mut head).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let mut headers = [httparse::EMPTY_HEADER; 100];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&head) {
            Ok(httparse::Status::Partial) => {}
            Ok(_) => {
                let hosts = request
                    .headers
                    .iter()
                    .filter(|header| header.name.eq_ignore_ascii_case("host"));
                let hosts = hosts
                    .map(|header| String::from_utf8_lossy(header.value).into())
                    .collect();
                let line = request.method.zip(request.path);
                return Ok(line.map(|(method, path)| Request {
                    method: method.into(),
                    target: path.into(),
                    hosts,
                }));
            }
            Err(_) => break,
        }
    }
    Ok(None)
}
