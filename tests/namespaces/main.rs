//! The real binary in network namespaces, against the kernel's own hosts and tshark.

#[macro_use]
mod support;

mod bad_configuration;
mod circuits;
mod core_ports;
mod labs;
mod learning;
mod queues;
mod show;
#[path = "../skip.rs"]
mod skip;
mod toolkit;
mod trees;
mod tshark;
