//! Keeps the host's own stack off a customer's circuit.
//!
//! Everything is dropped at the traffic control hooks. Our own frames do not pass them: AF_XDP and
//! PACKET_QDISC_BYPASS send straight to the driver, and packet sockets receive before the hook.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use super::Interface;
use super::netlink::{attribute, request};
use crate::bpf;

const CLSACT: u32 = 0xffff_fff1;
const CLSACT_HANDLE: u32 = 0xffff_0000;
const HOOKS: [u32; 2] = [0xffff_fff2, 0xffff_fff3];
/// Fixed, so that a filter left by a process that was killed is replaced, and then removed.
const FILTER_HANDLE: u32 = 0x50f7;
/// The first priority, for every protocol.
const FILTER_INFO: u32 = 1 << 16 | (libc::ETH_P_ALL as u16).to_be() as u32;

const TCA_BPF_OPS_LEN: u16 = 4;
const TCA_BPF_OPS: u16 = 5;
const TCA_BPF_FLAGS: u16 = 8;
const TCA_BPF_FLAG_ACT_DIRECT: u32 = 1;

/// Lets the host speak and hear again when dropped, which may block.
pub struct Silence {
    _links: Vec<OwnedFd>,
    _filters: Option<Filters>,
    pub(crate) interface: Arc<Interface>,
}

impl Silence {
    pub(crate) fn impose(interface: &Arc<Interface>) -> io::Result<Self> {
        let links = [true, false].into_iter().map(|egress| bpf::drop_all(interface.index, egress));
        let (_links, _filters) = match links.collect() {
            Ok(links) => (links, None),
            Err(_) => (Vec::new(), Some(Filters::add(interface)?)),
        };
        Ok(Self { _links, _filters, interface: interface.clone() })
    }
}

/// Classic BPF filters, which need neither Linux 6.6 nor CAP_BPF, but outlive a killed process.
struct Filters {
    interface: Arc<Interface>,
    made_qdisc: bool,
}

impl Filters {
    fn add(interface: &Arc<Interface>) -> io::Result<Self> {
        let mut filters = Self { interface: interface.clone(), made_qdisc: false };
        match filters.qdisc(libc::RTM_NEWQDISC, libc::NLM_F_CREATE | libc::NLM_F_EXCL) {
            Ok(()) => filters.made_qdisc = true,
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            Err(error) => return Err(error),
        }
        let opcode = (libc::BPF_RET | libc::BPF_K) as u16;
        let program = [&opcode.to_ne_bytes()[..], &[0, 0], &bpf::TC_ACT_SHOT.to_ne_bytes()];
        let options = [
            attribute(TCA_BPF_OPS_LEN, &1u16.to_ne_bytes()),
            attribute(TCA_BPF_OPS, &program.concat()),
            attribute(TCA_BPF_FLAGS, &TCA_BPF_FLAG_ACT_DIRECT.to_ne_bytes()),
        ];
        let options = attribute(libc::TCA_OPTIONS, &options.concat());
        for hook in HOOKS {
            filters.filter(libc::RTM_NEWTFILTER, libc::NLM_F_CREATE, hook, &options)?;
        }
        Ok(filters)
    }

    fn qdisc(&self, command: u16, flags: i32) -> io::Result<()> {
        let kind = attribute(libc::TCA_KIND, b"clsact\0");
        self.send(command, flags, [CLSACT_HANDLE, CLSACT, 0], &kind)
    }

    fn filter(&self, command: u16, flags: i32, hook: u32, options: &[u8]) -> io::Result<()> {
        let attributes = [&attribute(libc::TCA_KIND, b"bpf\0"), options].concat();
        self.send(command, flags, [FILTER_HANDLE, hook, FILTER_INFO], &attributes)
    }

    fn send(&self, command: u16, flags: i32, place: [u32; 3], rest: &[u8]) -> io::Result<()> {
        let [handle, parent, info] = place;
        let header = [0, self.interface.index, handle, parent, info];
        request(command, flags, &[bytemuck::bytes_of(&header), rest].concat()).map(drop)
    }
}

impl Drop for Filters {
    fn drop(&mut self) {
        if self.interface.is_gone() {
            return;
        }
        // An error means that there is nothing to remove.
        if self.made_qdisc {
            let _ = self.qdisc(libc::RTM_DELQDISC, 0);
        } else {
            let _ = HOOKS.map(|hook| self.filter(libc::RTM_DELTFILTER, 0, hook, &[]));
        }
    }
}
