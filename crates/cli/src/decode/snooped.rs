//! IGMP, MLD and PIM. Each message fills its packet.

use anyhow::{Context, Result};
use serde_json::{Value, json};
use softpe_wire::membership::{Message, Version};
use softpe_wire::{igmp, mld, pim};

use super::frame::{Frame, tagged};
use super::protocol::Codec;

pub enum Snooped {
    Igmp,
    Mld,
    Pim,
}

impl Codec for Snooped {
    fn decode(&self, bytes: &[u8], frame: &mut Frame) -> Result<Option<usize>> {
        let (name, message) = match self {
            Self::Igmp => ("igmp", igmp::decode(bytes).map(|it| membership(it, false))),
            Self::Mld => ("mld", mld::decode(bytes).map(|it| membership(it, true))),
            Self::Pim => ("pim", pim::decode(bytes).map(|it| json!(it))),
        };
        frame.layer(name, json!({ "messages": [message.context(self.unit())?] }));
        Ok(Some(bytes.len()))
    }

    /// It is never in a stream.
    fn is_start(&self, _: &[u8]) -> bool {
        false
    }

    fn unit(&self) -> &'static str {
        match self {
            Self::Igmp => "IGMP message",
            Self::Mld => "MLD message",
            Self::Pim => "PIM message",
        }
    }
}

fn membership(message: Message, is_ipv6: bool) -> Value {
    let (kind, version, fields) = match message {
        Message::Query(query) => ("query", query.version, json!(query)),
        Message::Report(version, group) => ("report", version, json!({ "group": group })),
        Message::Leave(group) => {
            (if is_ipv6 { "done" } else { "leave" }, Version::AnySource, json!({ "group": group }))
        }
        Message::Records(records) => ("report", Version::Filtering, json!({ "records": records })),
        Message::Other(kind) => return json!({ "type": format!("{kind:#04x}") }),
    };
    tagged("type", kind, tagged("version", version.number(is_ipv6), fields))
}
