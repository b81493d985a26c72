//! What tshark reads in a capture.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::process::Command;

use crate::support::{feed, skip};

/// The values of each field, in order. Numbers are decimal, and flags 0 or 1.
pub type Fields = BTreeMap<String, Vec<String>>;

/// Every field of a frame with its value, in order.
pub struct Frame(pub Vec<(String, String)>);

/// None after skipping the test.
pub fn read(capture: &[u8]) -> Option<Vec<Frame>> {
    let output = match feed(Command::new("tshark").args(["-n", "-r", "-", "-T", "pdml"]), capture) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            skip("tshark is not installed");
            return None;
        }
        output => output.unwrap(),
    };
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let pdml = String::from_utf8_lossy(&output.stdout);
    let frame = |packet: &str| Frame(packet.lines().filter_map(field).collect());
    Some(pdml.split("<packet>").skip(1).map(frame).collect())
}

fn field(line: &str) -> Option<(String, String)> {
    let attribute = |name| line.split_once(name)?.1.split('"').next();
    let value = match attribute(" show=\"").unwrap_or_default() {
        "True" => "1".into(),
        "False" => "0".into(),
        shown => decimal(shown),
    };
    Some((attribute(" name=\"")?.into(), value))
}

/// A number with `0x` in decimal, and anything else as it is.
pub fn decimal(text: &str) -> String {
    let number = text.strip_prefix("0x").and_then(|hex| u64::from_str_radix(hex, 16).ok());
    number.map_or(text.into(), |number| number.to_string())
}

impl Frame {
    pub fn values(&self, field: &str) -> Vec<&str> {
        self.0.iter().filter(|(name, _)| name == field).map(|(_, value)| value.as_str()).collect()
    }

    /// The fields of each LDP message and its PDU's header, without `ldp.`, `msg.` and `tlv.`.
    pub fn ldp_messages(&self) -> Vec<Fields> {
        let (mut header, mut messages) = (Fields::new(), Vec::new());
        for (name, value) in &self.0 {
            let Some(name) = name.strip_prefix("ldp.") else { continue };
            if name.starts_with("hdr.") {
                header.insert(name.into(), vec![value.clone()]);
                continue;
            }
            if name == "msg.ubit" {
                messages.push(header.clone());
            }
            let name = name.strip_prefix("msg.tlv.").unwrap_or(name);
            messages.last_mut().unwrap().entry(name.into()).or_default().push(value.clone());
        }
        messages
    }

    /// Its expert's warnings and errors.
    pub fn complaints(&self) -> Vec<&str> {
        const WARNING: u32 = 0x0060_0000;
        let all =
            self.values("_ws.expert.message").into_iter().zip(self.values("_ws.expert.severity"));
        let grave = all.filter(|(_, severity)| severity.parse::<u32>().unwrap() >= WARNING);
        // It says this of every Targeted Hello, a vendor's too.
        let inevitable =
            "GTSM is not supported by the source, since basic discovery is not enabled";
        let messages = grave.map(|(message, _)| message).filter(|message| *message != inevitable);
        messages.chain(self.values("_ws.malformed")).collect()
    }
}
