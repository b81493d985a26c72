//! The link types and the snap lengths that the vendors' captures lack.

use pcap_file::DataLink;

use crate::support::*;
use crate::{fields, tshark};

#[test]
fn tshark_finds_the_same_hello_behind_each_link_header() {
    let headers = [
        (DataLink::RAW, ""),
        (DataLink::PPP, "21"),
        (DataLink::C_HDLC, "0f000800"),
        (DataLink::FRELAY, "184103cc"),
        (DataLink::LINUX_SLL2, "0800000000000002000100060200000000010000"),
    ];
    // A section each, in one file.
    let section = |(link, header)| {
        pcapng(link, &[[hex::decode(header).unwrap(), hello().split_off(14)].concat()])
    };
    let capture = headers.map(section).concat();
    let Some(theirs) = tshark::read(&capture) else { return };
    assert_eq!(fields::compare("links", &decode(&capture, &[]).clean(), &theirs), headers.len());
}

#[test]
fn a_snap_length_is_an_error_only_where_it_cuts_what_has_a_codec() {
    let snapped = |frame: &[u8]| {
        let mut file = pcap([&frame[..50]]);
        let original_len = 24 + 12..24 + 16;
        let field = &mut file[original_len];
        *field.iter_mut().find(|byte| **byte == 50).unwrap() = frame.len() as u8;
        decode(&file, &[])
    };
    snapped(&hello()).failed(&["frame 1: the LDP PDU is cut short after 8 bytes"]);
    let mut other = hello();
    other[34..38].copy_from_slice(&[0, 9, 0, 9]);
    assert!(snapped(&other).clean().stdout.contains("only 50 of 68 bytes were captured"));
}
