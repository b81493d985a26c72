//! The `bpf` system call. Programs are attached by links, which end with the process.

mod asm;
mod btf;
mod program;

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::sync::LazyLock;

use softpe_channel::PortRole;

use crate::sys::check;

const MAP_CREATE: i32 = 0;
const MAP_UPDATE_ELEM: i32 = 2;
const PROG_LOAD: i32 = 5;
const LINK_CREATE: i32 = 28;

const MAP_TYPE_XSKMAP: u32 = 17;
const PROG_TYPE_SCHED_CLS: u32 = 3;
const PROG_TYPE_XDP: u32 = 6;
const ATTACH_XDP: u32 = 37;
const ATTACH_TCX_INGRESS: u32 = 46;
const ATTACH_TCX_EGRESS: u32 = 47;

const F_BEFORE: u32 = 1 << 3;
const F_XDP_HAS_FRAGS: u32 = 1 << 5;
const F_XDP_DEV_BOUND_ONLY: u32 = 1 << 6;
const XDP_FLAGS_SKB_MODE: u32 = 1 << 1;
const XDP_FLAGS_DRV_MODE: u32 = 1 << 2;

pub const TC_ACT_SHOT: i32 = 2;

/// Makes the call with one member of `union bpf_attr`.
///
/// # Safety
///
/// `attributes` has the layout that `command` reads, and the addresses in it are valid.
unsafe fn bpf<T>(command: i32, attributes: &mut T) -> io::Result<i32> {
    let attributes = std::ptr::from_mut(attributes);
    // SAFETY: the caller's.
    check(unsafe { libc::syscall(libc::SYS_bpf, command, attributes, size_of::<T>()) } as i32)
}

/// # Safety
///
/// As for [`bpf`], and `command` returns a new descriptor.
unsafe fn create<T>(command: i32, mut attributes: T) -> io::Result<OwnedFd> {
    // SAFETY: the caller's.
    unsafe { Ok(OwnedFd::from_raw_fd(bpf(command, &mut attributes)?)) }
}

#[repr(C)]
#[derive(Default)]
struct Load {
    kind: u32,
    instruction_count: u32,
    instructions: u64,
    license: u64,
    log_and_kernel_version: [u32; 5],
    flags: u32,
    name: [u8; 16],
    ifindex: u32,
    attach_type: u32,
}

fn load(code: &[[u8; 8]], how: Load) -> io::Result<OwnedFd> {
    let attributes = Load {
        instruction_count: code.len() as u32,
        instructions: code.as_ptr() as u64,
        // The kernel's own functions are only for programs whose licence suits the GPL, as MIT does.
        license: c"Dual MIT/GPL".as_ptr() as u64,
        name: *b"softpe\0\0\0\0\0\0\0\0\0\0",
        ..how
    };
    // SAFETY: both addresses outlive the call.
    unsafe { create(PROG_LOAD, attributes) }
}

fn link(program: &OwnedFd, ifindex: u32, attach_type: u32, flags: u32) -> io::Result<OwnedFd> {
    // SAFETY: these are the command's first four fields, and none is an address.
    unsafe { create(LINK_CREATE, [program.as_raw_fd() as u32, ifindex, attach_type, flags]) }
}

/// Drops all that passes one of an interface's traffic control hooks, until the link is closed.
pub fn drop_all(ifindex: u32, egress: bool) -> io::Result<OwnedFd> {
    let mut code = asm::Assembler::default();
    code.exit_with(TC_ACT_SHOT);
    let program = load(&code.finish(), Load { kind: PROG_TYPE_SCHED_CLS, ..Load::default() })?;
    link(&program, ifindex, if egress { ATTACH_TCX_EGRESS } else { ATTACH_TCX_INGRESS }, F_BEFORE)
}

/// Does for a core port on AF_PACKET what the XDP program does with IP under explicit null, until
/// the link is closed. `None` for an access port, and if the kernel does not permit it.
pub fn pop_explicit_null(ifindex: u32, role: PortRole) -> Option<OwnedFd> {
    let PortRole::Core { mac, vlan } = role else { return None };
    let how = Load { kind: PROG_TYPE_SCHED_CLS, ..Load::default() };
    load(&program::traffic_control(ifindex, mac, vlan), how)
        .and_then(|program| link(&program, ifindex, ATTACH_TCX_INGRESS, F_BEFORE))
        .inspect_err(|error| tracing::debug!(ifindex, %error, "cannot pop explicit null"))
        .ok()
}

/// How an XDP program is built and attached.
#[derive(Debug, Clone, Copy, Default)]
pub struct Variant {
    /// In the driver, not in the kernel's stack.
    pub native: bool,
    pub multi_buffer: bool,
    /// It asks the driver for a VLAN tag that is beside the frame, and puts it in.
    pub restores_tags: bool,
}

/// The socket of each of a port's receive queues.
pub struct SocketMap(OwnedFd);

impl SocketMap {
    pub fn new(queues: u32) -> io::Result<Self> {
        // SAFETY: these are the type, the sizes of key and value, and the number of entries.
        unsafe { create(MAP_CREATE, [MAP_TYPE_XSKMAP, 4, 4, queues]) }.map(Self)
    }

    pub fn insert(&self, queue: u32, socket: i32) -> io::Result<()> {
        #[repr(C)]
        struct Update([u32; 2], [u64; 3]);
        let (key, value) = (&raw const queue as u64, &raw const socket as u64);
        let mut update = Update([self.0.as_raw_fd() as u32, 0], [key, value, 0]);
        // SAFETY: the key and the value are four bytes each, as the map's are.
        unsafe { bpf(MAP_UPDATE_ELEM, &mut update) }.map(drop)
    }

    /// Loads a program that feeds these sockets, and attaches it nowhere.
    pub fn program(&self, ifindex: u32, role: PortRole, variant: Variant) -> io::Result<OwnedFd> {
        static TAG_READER: LazyLock<Option<u32>> =
            LazyLock::new(|| btf::kernel_function("bpf_xdp_metadata_rx_vlan_tag"));
        let flags = if variant.multi_buffer { F_XDP_HAS_FRAGS } else { 0 };
        let mut how =
            Load { kind: PROG_TYPE_XDP, attach_type: ATTACH_XDP, flags, ..Load::default() };
        let mut tag_reader = None;
        if variant.restores_tags {
            tag_reader = Some(TAG_READER.ok_or(io::ErrorKind::Unsupported)?);
            (how.flags, how.ifindex) = (flags | F_XDP_DEV_BOUND_ONLY, ifindex);
        }
        load(&program::xdp(role, self.0.as_raw_fd(), tag_reader), how)
    }

    /// Feeds these sockets from an interface, until the link is closed.
    pub fn attach(&self, ifindex: u32, role: PortRole, variant: Variant) -> io::Result<OwnedFd> {
        let mode = if variant.native { XDP_FLAGS_DRV_MODE } else { XDP_FLAGS_SKB_MODE };
        link(&self.program(ifindex, role, variant)?, ifindex, ATTACH_XDP, mode)
    }
}
