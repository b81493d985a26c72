//! Whole networks in memory, on virtual time.

mod ldp_bad_input;
mod ldp_labels;
mod ldp_pw;
mod ldp_sessions;
mod ldp_transport;
mod mldp;
mod pw_support;
mod support;
