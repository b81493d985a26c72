//! The real binary in network namespaces, against the kernel's own hosts and tshark.

#[macro_use]
mod support;

mod bad_configuration;
mod bench;
mod bgp;
mod bgp_beside_frr;
mod bgp_trees;
mod capture;
mod circuits;
mod control_socket;
mod core_ports;
mod files;
mod frame_sizes;
mod frr;
mod frr_daemons;
mod hostile;
mod inter_as;
mod interfaces;
mod labs;
mod ldp;
mod ldp_peer;
mod learning;
mod logs;
mod metrics;
mod mldp;
mod offloads;
mod operator;
mod packaging;
mod port_changes;
mod pressure;
mod protection;
mod punts;
mod queues;
mod reasons;
mod reload;
mod rsvp_packets;
mod show;
#[path = "../skip.rs"]
mod skip;
mod snooping;
mod soak;
mod switch;
mod toolkit;
mod top;
mod trace;
mod trees;
mod tshark;
