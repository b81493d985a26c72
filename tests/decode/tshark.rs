//! What tshark reads in a capture.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::process::Command;

use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::{PcapNgReader, blocks::ENHANCED_PACKET_BLOCK};

use crate::support::{feed, pcapng, skip};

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

/// Reads many captures in one run, since tshark is slow to start.
pub fn read_each(captures: &[Vec<u8>]) -> Option<Vec<Vec<Frame>>> {
    let (sections, counts): (Vec<_>, Vec<_>) = captures.iter().map(|file| section(file)).unzip();
    let mut frames = read(&sections.concat())?.into_iter();
    assert_eq!(frames.len(), counts.iter().sum::<usize>());
    Some(counts.into_iter().map(|count| frames.by_ref().take(count).collect()).collect())
}

/// A capture as a section of a pcapng file, and how many frames it has.
fn section(capture: &[u8]) -> (Vec<u8>, usize) {
    let mut frames = Vec::new();
    let link = if let Ok(mut reader) = PcapReader::new(capture) {
        while let Some(packet) = reader.next_raw_packet().transpose().unwrap() {
            frames.push(packet.data.to_vec());
        }
        reader.header().datalink
    } else {
        let mut reader = PcapNgReader::new(capture).unwrap();
        let mut count = 0;
        while let Some((block, _)) = reader.next_raw_block().transpose().unwrap() {
            count += usize::from(block.type_ == ENHANCED_PACKET_BLOCK);
        }
        return (capture.to_vec(), count);
    };
    (pcapng(link, &frames), frames.len())
}

/// The `name=value,value` pairs of `expected` that `fields` does not bear out.
pub fn lacking<'a>(fields: &Fields, expected: &'a str) -> Vec<&'a str> {
    let lacks = |pair: &&str| {
        let (name, values) = pair.split_once('=').unwrap();
        fields.get(name) != Some(&values.split(',').map(decimal).collect())
    };
    expected.split_whitespace().filter(lacks).collect()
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

    /// The fields of each BGP message, without `bgp.` and `update.path_attribute.`.
    pub fn bgp_messages(&self) -> Vec<Fields> {
        let message = |fields: &[(String, String)]| {
            let mut message = Fields::new();
            for (name, value) in fields {
                let Some(name) = name.strip_prefix("bgp.") else { continue };
                let name = name.strip_prefix("update.path_attribute.").unwrap_or(name);
                message.entry(name.into()).or_default().push(value.clone());
            }
            message
        };
        self.0.split(|(name, _)| name == "bgp").skip(1).map(message).collect()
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
