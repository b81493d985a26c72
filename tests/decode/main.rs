//! `softpe decode` and the LDP codec, through the real binary and against tshark.

mod bad_files;
mod captures;
mod encoded;
mod fields;
mod labels;
mod links;
mod streams;
mod support;
mod tshark;
