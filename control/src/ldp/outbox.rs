//! What a session has yet to send, and why some of it waits.

use hashbrown::HashSet;
use softpe_wire::ldp::{Fec, LdpId, MaxPduLength, Message, PduWriter, Request, TooLong};

use crate::node::transport::MAX_BACKLOG;
use crate::node::{Awaiting, Context};

/// A peer may give a released label to another customer at once. So a Label Release waits until the
/// dataplane has stopped sending with it (RFC 5036 appendix A.1.5), and later messages wait in line.
pub(super) struct Outbox {
    writer: PduWriter,
    has_release: bool,
    held: Awaiting<Vec<u8>>,
    held_len: usize,
    /// While the peer is out of labels, what it is to be asked for afterwards (section 3.5.8.1).
    unasked: Option<HashSet<Fec>>,
}

impl Outbox {
    pub fn new(sender: LdpId) -> Self {
        let (has_release, held, held_len, unasked) = Default::default();
        Self { writer: PduWriter::new(sender), has_release, held, held_len, unasked }
    }

    pub fn set_max_pdu_length(&mut self, max: MaxPduLength) {
        self.writer.set_max_pdu_length(max);
    }

    pub fn push(&mut self, message: &Message) -> Result<(), TooLong> {
        if let (Message::LabelRequest(request), Some(unasked)) = (message, &mut self.unasked) {
            unasked.extend(request.fecs.iter().cloned());
            return Ok(());
        }
        self.has_release |= matches!(message, Message::LabelRelease(_));
        self.writer.push(message).map(drop)
    }

    pub fn pause_requests(&mut self) {
        self.unasked.get_or_insert_default();
    }

    /// Returns those that have waited.
    pub fn resume_requests(&mut self) -> Vec<Message> {
        let unasked = self.unasked.take().into_iter().flatten();
        unasked.map(|fec| Message::LabelRequest(Request::new(fec))).collect()
    }

    pub fn is_holding(&self) -> bool {
        self.held_len > 0
    }

    pub fn is_overfull(&self) -> bool {
        self.held_len > MAX_BACKLOG
    }

    /// The bytes that may leave now. The model must be up to date with all that has been pushed.
    pub fn take(&mut self, cx: &mut Context) -> Vec<u8> {
        let mut ready = Vec::new();
        while let Some(bytes) = self.held.pop(cx) {
            self.held_len -= bytes.len();
            ready.extend(bytes);
        }
        let new = self.writer.take();
        if std::mem::take(&mut self.has_release) || self.is_holding() && !new.is_empty() {
            self.held_len += new.len();
            self.held.push(cx, new);
        } else {
            ready.extend(new);
        }
        ready
    }

    /// The bytes of a KeepAlive or a farewell, which go ahead of those that are held.
    pub fn overtake(&mut self, message: &Message) -> Vec<u8> {
        _ = self.writer.push(message);
        self.writer.take()
    }
}
