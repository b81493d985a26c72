//! Prometheus metrics, over just enough HTTP for a scrape.

mod snapshot;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use crate::daemon::Handle;
use crate::seats::{self, Seat, Seats};
use snapshot::Snapshot;

const MAX_CLIENTS: usize = 8;
const MAX_HEAD_LEN: u64 = 8192;
const PATIENCE: Duration = Duration::from_secs(10);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub fn bind(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let listener = std::net::TcpListener::bind(address)?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}

pub async fn serve(listener: TcpListener, router: Handle) {
    let mut seats = Seats::new(MAX_CLIENTS);
    loop {
        let stream = seats::accept(|| listener.accept()).await;
        if seats.make_room() {
            seats.serve(|seat| scrape(stream, seat, router.clone()));
        }
    }
}

async fn scrape(mut stream: TcpStream, seat: Seat, router: Handle) -> io::Result<()> {
    let request = seat.wait(PATIENCE, request_line(&mut stream)).await?;
    let mut words = request.split([' ', '?']);
    let (method, path) = (words.next(), words.next());
    let refusal = |status, why: &str| (status, "text/plain", format!("{why}\n"));
    let (status, kind, body) = match (method, path) {
        (Some("GET" | "HEAD"), Some("/metrics")) => {
            let snapshot = router.with_counters(Snapshot::take).await.map_err(io::Error::other)?;
            ("200 OK", OPEN_METRICS, tokio::task::spawn_blocking(|| snapshot.text()).await?)
        }
        (Some("GET" | "HEAD"), Some(_)) => refusal("404 Not Found", "see /metrics"),
        (Some(_), Some(_)) => refusal("501 Not Implemented", "use GET"),
        _ => refusal("400 Bad Request", "not an HTTP request of at most 8 KiB"),
    };
    let (length, body) = (body.len(), if method == Some("HEAD") { "" } else { &body });
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {length}\r\n\
         Connection: close\r\n\r\n{body}"
    );
    seat.wait(PATIENCE, stream.write_all(response.as_bytes())).await
}

/// Reads a request's head. The result is empty if the head is cut short or too long.
async fn request_line(stream: &mut TcpStream) -> io::Result<String> {
    let mut lines = BufReader::new(stream.take(MAX_HEAD_LEN)).split(b'\n');
    let first = lines.next_segment().await?.unwrap_or_default();
    while let Some(line) = lines.next_segment().await? {
        if line.trim_ascii().is_empty() {
            return Ok(String::from_utf8_lossy(&first).into());
        }
    }
    Ok(String::new())
}
