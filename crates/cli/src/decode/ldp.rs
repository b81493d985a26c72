//! LDP PDUs.

use std::ops::Range;

use anyhow::{Context, Result};
use serde_json::json;
pub use softpe_wire::ldp::PORT;
use softpe_wire::ldp::{MaxPduLength, Pdu};

use super::frame::{Frame, tagged};
use super::protocol::Codec;

pub struct Ldp;

impl Codec for Ldp {
    fn decode(&self, bytes: &[u8], frame: &mut Frame) -> Result<Option<usize>> {
        // The capture may not hold the Initializations that set the session's limit.
        let first = Pdu::decode_first(bytes, MaxPduLength::MAX).context("LDP")?;
        let Some((pdu, len)) = first else { return Ok(None) };
        let mut messages = Vec::new();
        for message in pdu.messages {
            match message {
                Ok(received) => {
                    messages.push(tagged("type", received.message.kind(), json!(received)));
                }
                Err(error) => frame.error(format_args!("LDP: {error}")),
            }
        }
        frame.layer("ldp", json!({ "sender": pdu.sender, "messages": messages }));
        Ok(Some(len))
    }

    /// Much inside a PDU looks like a header, so the whole PDU has to decode. A faulty one
    /// counts if it ends with the data, or where another from the same sender starts.
    fn is_start(&self, bytes: &[u8]) -> bool {
        const SENDER: Range<usize> = 4..10;
        let Ok(Some((pdu, len))) = Pdu::decode_first(bytes, MaxPduLength::MAX) else {
            return false;
        };
        let next = &bytes[len..];
        pdu.messages.iter().all(Result::is_ok)
            || next.is_empty() && pdu.sender.label_space == 0
            || next.starts_with(&bytes[..2]) && next.get(SENDER) == bytes.get(SENDER)
    }

    fn unit(&self) -> &'static str {
        "LDP PDU"
    }
}
