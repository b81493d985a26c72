//! Traces and captures, from the workers' queue to a client.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::Serialize;
use softpe_channel::{self as channel, Captured, Reply, Request, Tap, Trace, TraceFilter};
use tokio::io::AsyncWriteExt;

use super::protocol::{
    CapturedFrame, Code, Direction, Done, Failure, Flood, Learning, Step, Tapped, TraceRequest,
    TracedFrame,
};
use super::{Client, MAX_TAPS, PATIENCE, line, query};
use crate::model::Model;

/// Workers wake nobody, so the queue is looked at this often while it is empty.
const POLL: Duration = Duration::from_millis(10);
/// Frames passed on before other work gets its turn.
const BATCH: usize = 256;

const REMOVED: &str = "a reload has removed the port or service that was being watched";

/// Turns the names that a client gave into the ids to tap.
type Find<K> = Arc<dyn Fn(&Model) -> Result<K, Failure> + Send + Sync>;

/// Closes the tap however its client ends.
struct Open<T>(Arc<Tap<T>>);

impl<T> Drop for Open<T> {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl Client {
    pub(super) async fn trace(&mut self, request: TraceRequest) -> io::Result<()> {
        let TraceRequest { count, port, vpls, mac, label, dropped } = request;
        let filter = move |model: &Model| {
            let port = port.as_deref().map(|port| query::port_id(model, port)).transpose()?;
            let vsi = query::vsi_id(model, vpls.as_deref())?;
            Ok(TraceFilter { port, vsi, mac, label, dropped })
        };
        self.tap(count, Arc::new(filter), Request::Trace, traced).await
    }

    pub(super) async fn capture(&mut self, port: String, count: Option<u64>) -> io::Result<()> {
        let port = move |model: &Model| query::port_id(model, &port);
        self.tap(count, Arc::new(port), Request::Capture, captured).await
    }

    async fn tap<K, T, F>(
        &mut self,
        count: Option<u64>,
        find: Find<K>,
        request: fn(K, Arc<Tap<T>>, Reply<()>) -> Request,
        name: fn(&Model, T) -> F,
    ) -> io::Result<()>
    where
        K: Copy + PartialEq + Send + 'static,
        T: Send + 'static,
        F: Serialize + Send + 'static,
    {
        let Ok(_permit) = self.taps.clone().try_acquire_owned() else {
            let why = format!("{MAX_TAPS} traces and captures are running; end one first");
            return self.refuse(Code::Busy.because(why)).await;
        };
        let count = count.unwrap_or(u64::MAX);
        let (tap, queue) = Tap::new(count);
        let open = Open(tap.clone());
        let (first, again) = (find.clone(), find.clone());
        let arm = move |model: &Model, reply| Ok(request(first(model)?, tap, reply));
        let armed = self.router.ask(arm, move |router, ()| again(router.model())).await;
        let target = match armed.and_then(|target| target) {
            Ok(target) => target,
            Err(failure) => return self.refuse(failure).await,
        };
        self.reply(Ok(Done {})).await?;

        let (mut taken, mut lost, mut was_done) = (0, 0, false);
        loop {
            let items: Vec<T> = queue.try_iter().take(BATCH).collect();
            let (is_drained, mut lines) = (items.len() < BATCH, Vec::new());
            let mut last = (is_drained && was_done).then_some(Tapped::<F>::End {});
            // A worker claims its place before it queues the frame, so being closed is not enough.
            taken += items.len() as u64;
            was_done = !open.0.is_open() && taken + open.0.lost() >= count;
            let find = find.clone();
            let named = self.router.with(move |router| {
                let model = router.model();
                let frames = items.into_iter().map(|item| Tapped::Frame(name(model, item)));
                // A reload may have given the id to another customer's port or service.
                (find(model) == Ok(target)).then(|| frames.collect::<Vec<_>>())
            });
            match named.await.map_err(io::Error::other)? {
                Some(frames) => frames.iter().for_each(|frame| lines.extend(line(frame))),
                None => last = Some(Tapped::Error(Code::NotFound.because(REMOVED))),
            }
            if open.0.lost() > lost {
                lost = open.0.lost();
                lines.extend(line(&Tapped::<F>::Lost(lost)));
            }
            lines.extend(last.iter().flat_map(line));
            tokio::time::timeout(PATIENCE, self.pass_on(&lines)).await??;
            if last.is_some() {
                return Ok(());
            } else if is_drained {
                tokio::time::sleep(POLL).await;
            }
        }
    }

    async fn pass_on(&mut self, lines: &[u8]) -> io::Result<()> {
        match lines {
            // This fails if the client has gone, but not if it has only finished sending.
            [] => self.stream.write(lines).await.map(drop),
            _ => self.stream.write_all(lines).await,
        }
    }
}

fn micros(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64)
}

fn captured(_: &Model, Captured { time, outbound, frame }: Captured) -> CapturedFrame {
    let direction = if outbound { Direction::Out } else { Direction::In };
    CapturedFrame { time_us: micros(time), direction, data: frame }
}

fn traced(model: &Model, trace: Trace) -> TracedFrame {
    let known = |name: Option<String>| name.unwrap_or_else(|| "(removed)".into());
    let port = |id| known(model.port_name(id).map(ToString::to_string));
    let member = |id| known(model.member_name(id));
    let step = |step| match step {
        channel::Step::Circuit(key) => Step::Circuit { interface: port(key.port), vlan: key.vlan },
        channel::Step::Label { label, ttl } => Step::Label { label, ttl },
        channel::Step::ContextLabel(key) => Step::ContextLabel { root: key.root, label: key.label },
        channel::Step::Enter { vsi, member: from, leaf, source, destination } => {
            let vpls = known(model.vsi_name(vsi).map(ToString::to_string));
            Step::Enter { vpls, member: member(from), leaf, source, destination }
        }
        channel::Step::Source(learning) => {
            let (outcome, other) = match learning {
                channel::Learning::Known => (Learning::Known, None),
                channel::Learning::Learned => (Learning::Learned, None),
                channel::Learning::MovedFrom(old) => (Learning::Moved, Some(old)),
                channel::Learning::Damped(held) => (Learning::Damped, Some(held)),
                channel::Learning::OverLimit => (Learning::OverLimit, None),
                channel::Learning::TableFull => (Learning::TableFull, None),
                channel::Learning::Skipped => (Learning::Skipped, None),
            };
            Step::Learn { outcome, member: other.map(member) }
        }
        channel::Step::Known(behind) => Step::Known { member: member(behind) },
        channel::Step::Flood(kind) => Step::Flood {
            kind: match kind {
                channel::Flood::Broadcast => Flood::Broadcast,
                channel::Flood::Multicast => Flood::Multicast,
                channel::Flood::UnknownUnicast => Flood::UnknownUnicast,
            },
        },
        channel::Step::Stream(key) => Step::Stream { source: key.source, group: key.group },
        channel::Step::Group(key) => Step::Group { source: key.source, group: key.group },
        channel::Step::Unregistered => Step::Unregistered,
        channel::Step::Report => Step::Report,
        channel::Step::Punt => Step::Punt,
        channel::Step::Withheld(from, reason) => Step::Withheld { member: member(from), reason },
        channel::Step::Copy { member: to, port: by, labels, length } => {
            Step::Copy { member: to.map(member), port: port(by), labels, length }
        }
        channel::Step::Drop(reason) => Step::Drop { reason },
    };
    let steps = trace.steps.into_iter().map(step).collect();
    TracedFrame { time_us: micros(trace.time), port: port(trace.port), length: trace.length, steps }
}
