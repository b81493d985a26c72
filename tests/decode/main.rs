//! `softpe decode` and the LDP and BGP codecs, through the real binary and against tshark.

mod bad_files;
mod bgp;
mod captures;
mod encoded;
mod fields;
mod labels;
mod links;
mod rsvp;
mod snooped;
mod streams;
mod support;
mod translation;
mod tshark;
