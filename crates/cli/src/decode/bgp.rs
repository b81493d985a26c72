//! BGP messages.

use anyhow::{Context, Result};
use serde_json::{Value, json};
use softpe_wire::bgp::{AttributeType, Error, Fault, Message, Nlri, Session, Update};
pub use softpe_wire::bgp::{MARKER, PORT};

use super::frame::{Frame, tagged};
use super::protocol::Codec;

pub struct Bgp;

impl Codec for Bgp {
    fn decode(&self, bytes: &[u8], frame: &mut Frame) -> Result<Option<usize>> {
        let Some(octets) = Message::first(bytes).context("BGP")? else { return Ok(None) };
        let messages = match decode_guessing(octets, frame) {
            Ok(message) => vec![fields(&message, frame)],
            Err(error) => {
                frame.error(format_args!("BGP: {error}"));
                Vec::new()
            }
        };
        frame.layer("bgp", json!({ "length": octets.len(), "messages": messages }));
        Ok(Some(octets.len()))
    }

    /// The type tells a marker from the ones that the message before it may end with.
    fn is_start(&self, bytes: &[u8]) -> bool {
        bytes.starts_with(&MARKER)
            && matches!(bytes[MARKER.len()..], [_, _, 1..=5, ..])
            && Message::first(bytes).is_ok()
    }

    fn unit(&self) -> &'static str {
        "BGP message"
    }
}

/// The capture may not hold the OPENs. So the session is taken to be internal, which discards
/// nothing, and to have 4-octet AS numbers unless only 2-octet ones make sense of the message.
fn decode_guessing(octets: &[u8], frame: &mut Frame) -> Result<Message, Error> {
    let with = |four_octet_as| Message::decode(octets, Session { four_octet_as, external: false });
    let four = with(true);
    if as_faults(&four) > 0 {
        let two = with(false);
        if as_faults(&two) == 0 {
            frame.note("read with 2-octet AS numbers");
            return two;
        }
    }
    four
}

/// How many attributes that hold AS numbers are at fault.
fn as_faults(decoded: &Result<Message, Error>) -> usize {
    use AttributeType::{Aggregator, As4Aggregator, As4Path, AsPath};
    let holds_as = |fault: &&Fault| {
        matches!(fault.attribute, Some(AsPath | Aggregator | As4Path | As4Aggregator))
    };
    match decoded {
        Ok(Message::Update(update)) => {
            let withdrawing = update.treat_as_withdraw.iter().map(|bad| &bad.fault);
            withdrawing.chain(&update.discarded).filter(holds_as).count()
        }
        Ok(_) => 0,
        Err(error) => holds_as(&&error.fault).into(),
    }
}

fn fields(message: &Message, frame: &mut Frame) -> Value {
    let fields = match message {
        Message::Open(open) => json!(open),
        Message::Update(update) => update_fields(update, frame),
        Message::EndOfRib(family) => return json!({ "type": "end-of-rib", "family": family }),
        Message::Notification(notification) => json!({
            "code": notification.code,
            "data": (!notification.data.is_empty()).then(|| hex::encode(&notification.data)),
            "communication": notification.communication(),
        }),
        Message::KeepAlive => json!({}),
        Message::RouteRefresh { family, subtype } => {
            json!({ "family": family, "subtype": subtype })
        }
    };
    tagged("type", message.kind(), fields)
}

fn update_fields(update: &Update, frame: &mut Frame) -> Value {
    let Update { announced, treat_as_withdraw, .. } = update;
    if let Some(bad) = treat_as_withdraw {
        frame.error(format_args!("BGP: the routes are treated as withdrawn: {}", bad.fault));
    }
    for fault in &update.discarded {
        frame.error(format_args!("BGP: discarded {fault}"));
    }
    let mut attributes = json!(update.attributes);
    for (kind, key) in [(AttributeType::Origin, "origin"), (AttributeType::AsPath, "as_path")] {
        if !update.accepted.contains(&kind) {
            attributes[key] = Value::Null;
        }
    }
    attributes["ipv4_next_hop"] = json!(update.ipv4_next_hop);
    let list = |routes: Option<&Vec<Nlri>>| -> Vec<_> {
        let route = |route: &Nlri| tagged("family", route.family(), json!(route));
        routes.into_iter().flatten().map(route).collect()
    };
    json!({
        "next_hop": announced.as_ref().map(|announced| announced.next_hop),
        "attributes": attributes,
        "announced": list(announced.as_ref().map(|announced| &announced.routes)),
        "withdrawn": list(Some(&update.withdrawn)),
        "treated_as_withdrawn": list(treat_as_withdraw.as_ref().map(|bad| &bad.routes)),
        "skipped": update.skipped,
        "opaque": update.opaque,
    })
}
