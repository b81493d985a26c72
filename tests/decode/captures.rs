//! Other vendors' captures.

use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::support::{captures, decode, items, pcap, session};
use crate::{fields, tshark};

/// A capture as tshark can read it: the lines of a hex file become the segments of a session.
fn for_tshark(path: &Path, contents: &[u8]) -> Vec<u8> {
    if path.extension().is_some_and(|extension| extension == "hex") {
        let lines = str::from_utf8(contents).unwrap().lines();
        return pcap(session(lines.map(|line| hex::decode(line).unwrap())));
    }
    contents.to_vec()
}

#[test]
fn every_ldp_message_has_the_fields_that_tshark_shows() {
    let Some(files) = captures(&["ldp", "pw"]) else { return };
    for path in files {
        let contents = fs::read(&path).unwrap();
        let Some(theirs) = tshark::read(&for_tshark(&path, &contents)) else { return };
        let count =
            fields::compare(&path.to_string_lossy(), &decode(&contents, &[]).clean(), &theirs);
        assert!(count > 0 || !path.parent().unwrap().ends_with("ldp"), "no LDP in {path:?}");
    }
}

#[test]
fn tags_labels_and_addresses_are_those_that_tshark_shows() {
    let Some(files) = captures(&["mpls", "pw", "lsp-ping", "vlan"]) else { return };
    for path in files {
        let contents = fs::read(&path).unwrap();
        let Some(theirs) = tshark::read(&contents) else { return };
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
    let folders = ["bgp-vpls", "igmp", "lldp", "mld", "pim", "rsvp", "stp"];
    for folder in folders {
        let Some(files) = captures(&[folder]) else { return };
        let protocol = folder.split('-').next().unwrap();
        for path in files {
            let frames = decode(&fs::read(&path).unwrap(), &[]).clean().frames();
            let mut layers = frames.iter().flat_map(|frame| items(&frame["layers"]));
            assert!(layers.any(|layer| layer["protocol"] == protocol), "no {protocol} in {path:?}");
        }
    }
}
