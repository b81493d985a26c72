//! Whole networks in memory, on virtual time.

mod bgp_constraint;
mod bgp_discovery;
mod bgp_e_tree;
mod bgp_homing;
mod bgp_routes;
mod bgp_sessions;
mod bgp_support;
mod bgp_trees;
mod bgp_trees_peer;
mod bgp_trees_random;
mod bgp_vpls;
mod inter_as;
mod inter_as_c;
mod inter_as_support;
mod ldp_bad_input;
mod ldp_e_tree;
mod ldp_labels;
mod ldp_macs;
mod ldp_pw;
mod ldp_pw_peer;
mod ldp_sessions;
mod ldp_transport;
mod mldp;
mod p2mp_peer;
mod p2mp_pw;
mod p2mp_random;
mod p2mp_support;
mod pw_support;
mod selective;
mod selective_peer;
mod selective_policy;
mod selective_support;
#[path = "../skip.rs"]
mod skip;
mod snooping;
mod rsvp_bad_input;
mod rsvp_captures;
mod rsvp_others;
mod rsvp_paths;
mod rsvp_soft_state;
mod rsvp_support;
#[path = "../skip.rs"]
mod skip;
mod support;
