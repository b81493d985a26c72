//! TCP reassembly, within bounds. A unit is printed with the frame that completes it.

use std::collections::HashMap;
use std::net::SocketAddr;

use super::Frame;
use super::protocol::Codec;

/// Beyond this many directions of connections, the one idle the longest is closed.
const MAX_STREAMS: usize = 1024;
/// A gap is given up on once this many segments or bytes wait behind it.
const MAX_HELD_SEGMENTS: usize = 256;
const MAX_HELD_BYTES: usize = 256 << 10;
/// How far back a unit is looked for, since [`Codec::is_start`] may need all of it.
const LOOK_BACK: usize = 8 << 10;

/// The source and the destination.
type Flow = (SocketAddr, SocketAddr);

pub struct Segment<'a> {
    pub flow: Flow,
    pub sequence: u32,
    pub syn: bool,
    pub acknowledgment: Option<u32>,
    pub payload: &'a [u8],
}

#[derive(Default)]
pub struct Streams {
    open: HashMap<Flow, Stream>,
    leftovers: Vec<Frame>,
}

impl Streams {
    pub fn add(&mut self, codec: &'static dyn Codec, segment: Segment, frame: &mut Frame) {
        let Segment { flow, syn, payload, .. } = segment;
        let sequence = segment.sequence.wrapping_add(syn.into());
        if let Some(reverse) = self.open.get_mut(&(flow.1, flow.0)) {
            reverse.acknowledged = segment.acknowledgment.or(reverse.acknowledged);
        }
        if !syn && payload.is_empty() {
            return;
        }
        let replaced = match self.open.get(&flow) {
            Some(stream) => (syn && stream.first != sequence).then_some(flow),
            None if self.open.len() < MAX_STREAMS => None,
            None => self.open.iter().min_by_key(|(_, stream)| stream.last_frame).map(|(f, _)| *f),
        };
        if let Some(stream) = replaced.and_then(|flow| self.open.remove(&flow)) {
            self.leftovers.extend(stream.close());
        }
        let stream = self.open.entry(flow).or_insert_with(|| Stream::new(codec, sequence, syn));
        stream.add(sequence, payload, frame);
    }

    pub fn close_all(&mut self) {
        self.leftovers.extend(self.open.drain().filter_map(|(_, stream)| stream.close()));
        self.leftovers.sort_by_key(|frame| frame.number);
    }

    /// What closed streams still held, each under the number of its last frame.
    pub fn take_leftovers(&mut self) -> impl Iterator<Item = Frame> {
        self.leftovers.drain(..)
    }
}

/// Whether the start of the next unit is known, and if not, why.
#[derive(Clone, Copy, PartialEq)]
enum Framing {
    Known,
    JoinedLate,
    AfterGap,
    AfterError,
}

/// One direction of a connection.
struct Stream {
    codec: &'static dyn Codec,
    /// The sequence numbers of the first byte seen, and of the byte that follows `buffer`.
    first: u32,
    next: u32,
    acknowledged: Option<u32>,
    buffer: Vec<u8>,
    /// Segments that lie beyond a gap, and their sequence numbers.
    held: Vec<(u32, Vec<u8>)>,
    framing: Framing,
    /// The bytes passed over in search of a unit.
    skipped: usize,
    last_frame: u64,
}

impl Stream {
    fn new(codec: &'static dyn Codec, first: u32, from_start: bool) -> Self {
        Self {
            codec,
            first,
            next: first,
            acknowledged: None,
            buffer: Vec::new(),
            held: Vec::new(),
            framing: if from_start { Framing::Known } else { Framing::JoinedLate },
            skipped: 0,
            last_frame: 0,
        }
    }

    /// How far `sequence` lies beyond the next byte, in arithmetic that wraps.
    fn ahead(&self, sequence: u32) -> isize {
        sequence.wrapping_sub(self.next) as i32 as isize
    }

    fn add(&mut self, sequence: u32, payload: &[u8], frame: &mut Frame) {
        self.last_frame = frame.number;
        if payload.is_empty() {
            return;
        }
        if self.ahead(sequence) + payload.len() as isize <= 0 {
            return frame.note("a retransmission");
        }
        self.held.push((sequence, payload.to_vec()));
        self.advance(false, frame);
        if self.held.iter().any(|(held, _)| *held == sequence) {
            frame.note("out of order: it waits for an earlier segment");
        } else if self.framing == Framing::Known && !self.buffer.is_empty() {
            frame.note(format_args!("the last {} continues in a later segment", self.codec.unit()));
        }
    }

    /// Decodes the held segments in order, up to a gap that may yet be filled.
    fn advance(&mut self, closing: bool, frame: &mut Frame) {
        while let Some(at) = (0..self.held.len()).min_by_key(|at| self.ahead(self.held[*at].0)) {
            let sequence = self.held[at].0;
            let gap = self.ahead(sequence);
            if gap > 0 {
                // What the receiver has acknowledged is not sent again.
                let lost = self.acknowledged.is_some_and(|seen| self.ahead(seen) >= gap);
                let bytes: usize = self.held.iter().map(|(_, payload)| payload.len()).sum();
                let full = self.held.len() >= MAX_HELD_SEGMENTS || bytes >= MAX_HELD_BYTES;
                if !(closing || lost || full) {
                    return;
                }
                frame.note(format_args!("the capture lacks {gap} bytes of this stream"));
                self.abandon(frame);
                (self.next, self.framing) = (sequence, Framing::AfterGap);
            }
            let (_, payload) = self.held.swap_remove(at);
            let fresh = payload.get(gap.min(0).unsigned_abs()..).unwrap_or_default();
            self.next = self.next.wrapping_add(fresh.len() as u32);
            self.buffer.extend(fresh);
            self.decode(frame);
        }
    }

    fn decode(&mut self, frame: &mut Frame) {
        let mut at = 0;
        while at < self.buffer.len() {
            if self.framing != Framing::Known {
                let len = self.buffer.len();
                let start = (at..len).find(|at| self.codec.is_start(&self.buffer[*at..]));
                let resume = start.unwrap_or(len.saturating_sub(LOOK_BACK).max(at));
                self.skipped += resume - at;
                at = resume;
                if start.is_none() {
                    break;
                }
                self.found_start(frame);
            }
            match self.codec.decode(&self.buffer[at..], frame) {
                Ok(Some(len)) => at += len,
                Ok(None) => break,
                Err(error) => {
                    frame.error(format_args!("{error:#}"));
                    (self.framing, self.skipped) = (Framing::AfterError, 1);
                    at += 1;
                }
            }
        }
        self.buffer.drain(..at);
    }

    fn found_start(&mut self, frame: &mut Frame) {
        let (skipped, unit) = (std::mem::take(&mut self.skipped), self.codec.unit());
        let text = format!("skipped {skipped} bytes to the next {unit}");
        match std::mem::replace(&mut self.framing, Framing::Known) {
            _ if skipped == 0 => {}
            Framing::JoinedLate => {
                frame.note(format_args!("the capture begins mid-stream: {text}"))
            }
            Framing::AfterGap => frame.error(text),
            Framing::AfterError | Framing::Known => frame.note(text),
        }
    }

    /// Reports and drops the bytes that can no longer become a unit.
    fn abandon(&mut self, frame: &mut Frame) {
        let len = std::mem::take(&mut self.skipped) + std::mem::take(&mut self.buffer).len();
        let unit = self.codec.unit();
        match self.framing {
            _ if len == 0 => {}
            Framing::Known => {
                frame.error(format_args!("the {unit} is cut short after {len} bytes"))
            }
            Framing::JoinedLate | Framing::AfterGap => {
                frame.error(format_args!("there is no whole {unit} in {len} bytes of this stream"));
            }
            Framing::AfterError => {}
        }
    }

    fn close(mut self) -> Option<Frame> {
        let mut frame = Frame::numbered(self.last_frame);
        self.advance(true, &mut frame);
        self.abandon(&mut frame);
        (!frame.is_empty()).then_some(frame)
    }
}
