//! Other vendors' captures.

use std::fs;
use std::path::PathBuf;

use serde_json::Value;
use softpe_wire::ldp::PORT;

use crate::support::{captures, decode, items, pcap, session_between};
use crate::{fields, tshark};

/// A path and its contents.
type File = (PathBuf, Vec<u8>);

/// Each file of these folders, with what tshark reads in it. For tshark, the
/// lines of a hex file become the segments of a session to `port`.
pub fn with_tshark(folders: &[&str], port: u16) -> Option<Vec<(File, Vec<tshark::Frame>)>> {
    let files = captures(folders)?;
    let contents: Vec<_> = files.iter().map(|path| fs::read(path).unwrap()).collect();
    let capture = |((path, contents), from): ((&PathBuf, &Vec<u8>), u16)| {
        if path.extension().is_some_and(|extension| extension == "hex") {
            return pcap(session_between((from, port), hex_lines(contents)));
        }
        contents.clone()
    };
    let readable: Vec<_> = files.iter().zip(&contents).zip(40000..).map(capture).collect();
    Some(files.into_iter().zip(contents).zip(tshark::read_each(&readable)?).collect())
}

pub fn hex_lines(contents: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    str::from_utf8(contents).unwrap().lines().map(|line| hex::decode(line).unwrap())
}

#[test]
fn every_ldp_message_has_the_fields_that_tshark_shows() {
    let Some(files) = with_tshark(&["ldp", "pw"], PORT) else { return };
    for ((path, contents), theirs) in files {
        let count =
            fields::compare(&path.to_string_lossy(), &decode(&contents, &[]).clean(), &theirs);
        assert!(count > 0 || !path.parent().unwrap().ends_with("ldp"), "no LDP in {path:?}");
    }
}

#[test]
fn tags_labels_and_addresses_are_those_that_tshark_shows() {
    let Some(files) = with_tshark(&["mpls", "pw", "lsp-ping", "vlan"], PORT) else { return };
    for ((path, contents), theirs) in files {
        let ours = decode(&contents, &[]).clean().frames();
        assert_eq!(ours.len(), theirs.len(), "{path:?}");
        for (ours, mut theirs) in ours.iter().zip(theirs) {
            // We do not look into the packet that an ICMP error quotes.
            let icmp = theirs.0.iter().position(|(name, _)| name == "icmp");
            theirs.0.truncate(icmp.unwrap_or(usize::MAX));
            for (protocol, key, fields) in [
                ("ethernet", "source", &["eth.src"][..]),
                ("ethernet", "destination", &["eth.dst"]),
                ("vlan", "id", &["ieee8021ad.id", "vlan.id"]),
                ("vlan", "priority", &["ieee8021ad.priority", "vlan.priority"]),
                ("mpls", "label", &["mpls.label"]),
                ("mpls", "tc", &["mpls.exp"]),
                ("mpls", "ttl", &["mpls.ttl"]),
                ("control-word", "sequence", &["pweth.cw.sequence_number"]),
                ("ipv4", "source", &["ip.src"]),
                ("ipv4", "destination", &["ip.dst"]),
                ("ipv4", "ttl", &["ip.ttl"]),
                ("udp", "destination_port", &["udp.dstport"]),
                ("tcp", "sequence", &["tcp.seq_raw"]),
            ] {
                let expected: Vec<_> =
                    fields.iter().flat_map(|field| theirs.values(field)).collect();
                let place = format!("{protocol} {key} in {path:?}, frame {}", ours["frame"]);
                assert_eq!(values(ours, protocol, key), expected, "{place}");
            }
        }
    }
}

fn values(frame: &Value, protocol: &str, key: &str) -> Vec<String> {
    let layers = items(&frame["layers"]).iter().filter(|layer| layer["protocol"] == protocol);
    let objects = layers.flat_map(|layer| items(&layer["stack"]).iter().chain([layer]));
    let text = |value: &Value| value.to_string().trim_matches('"').to_owned();
    objects.filter_map(|object| object.get(key)).map(text).collect()
}

#[test]
fn every_other_protocol_is_named_and_is_no_error() {
    let folders = ["igmp", "lldp", "mld", "pim", "stp"];
    for protocol in folders {
        let Some(files) = captures(&[protocol]) else { return };
        for path in files {
            let frames = decode(&fs::read(&path).unwrap(), &[]).clean().frames();
            let mut layers = frames.iter().flat_map(|frame| items(&frame["layers"]));
            assert!(layers.any(|layer| layer["protocol"] == protocol), "no {protocol} in {path:?}");
        }
    }
}
