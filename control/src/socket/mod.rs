//! The control socket: connections, and the lines that pass on them.

mod bgp;
mod ldp;
mod listener;
pub mod protocol;
mod query;
mod rsvp;
mod snooping;
mod streams;
mod tap;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Semaphore;

pub(crate) use listener::{SocketFile, Unusable};
use protocol::{Code, Failure, MAX_REQUEST_LEN, Reply, Request};

use crate::daemon::Handle;
use crate::seats::{self, Seat, Seats};

const MAX_CLIENTS: usize = 64;
const MAX_TAPS: usize = 4;
/// How long a client may take to send a request, or to read a reply.
const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) async fn serve(listener: UnixListener, router: Handle) {
    let (mut seats, taps) = (Seats::new(MAX_CLIENTS), Arc::new(Semaphore::new(MAX_TAPS)));
    loop {
        let stream = seats::accept(|| listener.accept()).await;
        if seats.make_room() {
            let (stream, router, taps) = (BufReader::new(stream), router.clone(), taps.clone());
            seats.serve(|seat| Client { stream, seat, router, taps }.serve());
        } else if let Ok(mut stream) = stream.into_std() {
            let busy = Code::Busy.because(format!("{MAX_CLIENTS} clients are being served"));
            _ = io::Write::write_all(&mut stream, &line(&Reply::<()>::Error(busy)));
        }
    }
}

struct Client {
    stream: BufReader<UnixStream>,
    seat: Seat,
    router: Handle,
    taps: Arc<Semaphore>,
}

impl Client {
    async fn serve(mut self) -> io::Result<()> {
        loop {
            let mut request = Vec::new();
            let mut limited = (&mut self.stream).take(MAX_REQUEST_LEN as u64);
            self.seat.wait(PATIENCE, limited.read_until(b'\n', &mut request)).await?;
            if request.is_empty() {
                return Ok(());
            }
            if request.len() == MAX_REQUEST_LEN && !request.ends_with(b"\n") {
                let why = format!("a request may be at most {MAX_REQUEST_LEN} bytes long");
                return self.refuse(Code::BadRequest.because(why)).await;
            }
            match parse(&request) {
                Ok(request) => self.answer(request).await?,
                Err(failure) => self.refuse(failure).await?,
            }
        }
    }

    async fn answer(&mut self, request: Request) -> io::Result<()> {
        let router = &self.router.clone();
        match request {
            Request::ShowStatus {} => self.reply(query::status(router).await).await,
            Request::ShowPorts { name } => self.reply(query::ports(router, name).await).await,
            Request::ShowVpls { name } => self.reply(query::vpls(router, name).await).await,
            Request::ShowPw { name } => self.reply(query::pws(router, name).await).await,
            Request::ShowTree { name } => self.reply(query::trees(router, name).await).await,
            Request::ShowLabels { name } => self.reply(query::labels(router, name).await).await,
            Request::ShowBorders { name } => self.reply(query::borders(router, name).await).await,
            Request::ShowDrops { name } => self.reply(query::drops(router, name).await).await,
            Request::ShowLdpNeighbors { name } => {
                self.reply(ldp::neighbors(router, name).await).await
            }
            Request::ShowLdpBindings { name } => {
                self.reply(ldp::bindings(router, name).await).await
            }
            Request::ShowStreams { name } => self.reply(streams::streams(router, name).await).await,
            Request::ShowLdpDrops {} => self.reply(ldp::drops(router).await).await,
            Request::ShowBgpSegments { name } => {
                self.reply(bgp::segments(router, name).await).await
            }
            Request::ShowBgpLabeled { name } => self.reply(bgp::labelled(router, name).await).await,
            Request::ShowRsvpNeighbors { name } => {
                self.reply(rsvp::neighbors(router, name).await).await
            }
            Request::ShowRsvpSessions { name } => {
                self.reply(rsvp::sessions(router, name).await).await
            }
            Request::ShowRsvpLeaves { name } => self.reply(rsvp::leaves(router, name).await).await,
            Request::ShowRsvpInterfaces {} => self.reply(rsvp::interfaces(router).await).await,
            Request::ShowRsvpDrops {} => self.reply(rsvp::drops(router).await).await,
            Request::ShowBgpDrops {} => self.reply(bgp::drops(router).await).await,
            Request::ShowBgpNeighbors { name } => {
                self.reply(bgp::neighbors(router, name).await).await
            }
            Request::ShowBgpRoutes { name, limit } => {
                self.reply(bgp::routes(router, name, limit).await).await
            }
            Request::ShowMac { vpls, mac, limit } => {
                self.reply(query::macs(router, vpls, mac, limit).await).await
            }
            Request::ShowGroups { vpls, group, limit } => {
                self.reply(snooping::groups(router, vpls, group, limit).await).await
            }
            Request::ShowSnooping { name } => {
                self.reply(snooping::services(router, name).await).await
            }
            Request::ClearGroups { vpls, group } => {
                self.reply(snooping::clear(router, vpls, group).await).await
            }
            Request::ClearMac { vpls, mac } => {
                self.reply(query::clear_macs(router, vpls, mac).await).await
            }
            Request::ClearCounters {} => self.reply(query::clear_counters(router).await).await,
            Request::Reload { dry_run, strict } => {
                self.reply(router.reload(dry_run, strict).await).await
            }
            Request::Trace(request) => self.trace(request).await,
            Request::Capture { port, count } => self.capture(port, count).await,
        }
    }

    async fn reply<T>(&mut self, outcome: Result<T, Failure>) -> io::Result<()>
    where
        T: Serialize + Send + 'static,
    {
        let reply = outcome.map_or_else(Reply::Error, Reply::Result);
        // It may run to megabytes.
        let reply = tokio::task::spawn_blocking(move || line(&reply)).await?;
        self.seat.wait(PATIENCE, self.stream.write_all(&reply)).await
    }

    async fn refuse(&mut self, failure: Failure) -> io::Result<()> {
        self.reply::<()>(Err(failure)).await
    }
}

fn parse(request: &[u8]) -> Result<Request, Failure> {
    // Serde would also take an array of the fields in their order, which is no part of the protocol.
    if !request.trim_ascii_start().starts_with(b"{") {
        return Err(
            Code::BadRequest.because(r#"expected an object such as {"command":"show-status"}"#)
        );
    }
    serde_json::from_slice(request).map_err(|error| Code::BadRequest.because(error))
}

fn line(value: &impl Serialize) -> Vec<u8> {
    let mut line = serde_json::to_vec(value).expect("replies have only strings for keys");
    line.push(b'\n');
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_may_be_left_out_and_unknown_ones_are_refused_by_name() {
        let reload = Request::Reload { dry_run: true, strict: false };
        assert_eq!(parse(br#"{"command":"reload","dry-run":true}"#), Ok(reload));
        assert_eq!(parse(b" {\"command\":\"trace\"}\r\n"), Ok(Request::Trace(Default::default())));
        for (request, hint) in [
            (r#"{"command":"clear-mac","vlps":"blue"}"#, "vlps"),
            (r#"{"command":"clear-counters","port":"ce0"}"#, "port"),
            (r#"{"command":"trace","lable":16}"#, "lable"),
            (r#"{"command":"trace","label":1048576}"#, "1048575"),
            (r#"{"command":"halt"}"#, "show-status"),
            (r#"["clear-counters"]"#, "object"),
            ("{}", "command"),
        ] {
            let failure = parse(request.as_bytes()).unwrap_err();
            assert!(failure.message.contains(hint), "{request}: {failure}");
        }
    }
}
