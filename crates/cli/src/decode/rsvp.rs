//! RSVP messages.

use anyhow::Result;
use serde_json::{Value, json};
pub use softpe_wire::rsvp::PROTOCOL;
use softpe_wire::rsvp::{Datagram, Handling, Object};

use super::frame::{Frame, tagged};
use super::protocol::Codec;

pub struct Rsvp;

impl Codec for Rsvp {
    fn decode(&self, bytes: &[u8], frame: &mut Frame) -> Result<Option<usize>> {
        let Datagram { bundle_ttl, messages: received } = Datagram::decode(bytes);
        let mut messages = Vec::new();
        for message in received {
            match message {
                Ok(message) => {
                    let mut fields = json!(message);
                    fields["objects"] = message.objects.iter().map(object).collect();
                    messages.push(fields);
                }
                Err(error) => frame.error(format_args!("RSVP: {error}")),
            }
        }
        let fields =
            json!({ "length": bytes.len(), "bundle_ttl": bundle_ttl, "messages": messages });
        frame.layer("rsvp", fields);
        Ok(Some(bytes.len()))
    }

    /// It is never in a stream.
    fn is_start(&self, _: &[u8]) -> bool {
        false
    }

    fn unit(&self) -> &'static str {
        "RSVP message"
    }
}

/// Its type, and then its fields or its one `value`.
fn object(object: &Object) -> Value {
    let mut fields = json!(object);
    if fields["value"].is_object() {
        fields = tagged("type", fields["type"].take(), fields["value"].take());
    }
    match object.handling() {
        Some(Handling::Reject(code)) => {
            fields["handling"] = json!("reject");
            fields["error"] = json!(code);
        }
        Some(Handling::Ignore) => fields["handling"] = json!("ignore"),
        Some(Handling::Forward) => fields["handling"] = json!("forward"),
        None => {}
    }
    fields
}
