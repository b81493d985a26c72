//! The programs that choose between a worker's socket and the kernel.

use softpe_channel::PortRole;
use softpe_wire::ethernet::{IPV4, IPV6, MPLS, MPLS_UPSTREAM};
use softpe_wire::{Label as MplsLabel, Mac, Tpid, VlanId};

use super::asm::{Assembler, Label, Register, Register::*, Size::*, Test::*};

const XDP_DROP: i32 = 1;
const XDP_PASS: i32 = 2;
const XDP_ADJUST_HEAD: i32 = 44;
const REDIRECT_MAP: i32 = 51;

const TCX_NEXT: i32 = -1;
const REDIRECT: i32 = 23;
const F_INGRESS: i32 = 1;

/// Points to `struct xdp_md` or `struct __sk_buff`, whose fields follow.
const CONTEXT: Register = R6;
const XDP_DATA: i16 = 0;
const XDP_RX_QUEUE: i16 = 16;
const SKB_VLAN_PRESENT: i16 = 20;
const SKB_VLAN_TCI: i16 = 24;
const SKB_DATA: i16 = 76;

/// Points to the frame, after `need`.
const FRAME: Register = R7;

/// Where on the stack a tag is kept that came beside the frame: its TPID, zero if there is none,
/// and its control information in this machine's byte order.
const TPID: i16 = -4;
const TCI: i16 = -2;

/// `sockets` is the map from queues to sockets. `tag_reader` is the kernel's function that gives
/// the VLAN tag that travels beside a frame, as on veth when the peer offloads tagging.
pub fn xdp(role: PortRole, sockets: i32, tag_reader: Option<u32>) -> Vec<[u8; 8]> {
    let mut code = Assembler::default();
    let [take, pass, discard] = code.labels();
    let mut program = Program { code, data: XDP_DATA, take, pass, discard };
    program.code.set(CONTEXT, R1);
    if let Some(function) = tag_reader {
        program.read_tag_beside(function);
    }
    if let PortRole::Core { mac, vlan } = role {
        program.choose(mac, vlan, tag_reader.is_some());
    }
    program.code.place(take);
    if tag_reader.is_some() {
        program.put_tag_in();
    }
    program.redirect(sockets);
    // The verifier refuses code that nothing leads to.
    if role != PortRole::Access {
        program.code.place(pass);
        program.code.exit_with(XDP_PASS);
    }
    if role != PortRole::Access || tag_reader.is_some() {
        program.code.place(discard);
        program.code.exit_with(XDP_DROP);
    }
    program.code.finish()
}

/// For a core port's ingress hook, which comes after packet sockets. There a program can neither
/// remove a label nor change a frame's protocol. So it rewrites explicit null as a priority tag,
/// which is as long, and has the interface receive the frame again.
pub fn traffic_control(ifindex: u32, mac: Mac, vlan: Option<VlanId>) -> Vec<[u8; 8]> {
    let mut code = Assembler::default();
    let [other] = code.labels();
    let mut program = Program { code, data: SKB_DATA, take: other, pass: other, discard: other };
    program.code.set(CONTEXT, R1);
    program.code.load(Word, R1, CONTEXT, SKB_VLAN_PRESENT);
    program.code.jump_if(R1, NotEqual, i32::from(vlan.is_some()), other);
    if let Some(vlan) = vlan {
        program.code.load(Word, R1, CONTEXT, SKB_VLAN_TCI);
        program.code.and(R1, VlanId::MASK.into());
        program.code.jump_if(R1, NotEqual, i32::from(vlan.get()), other);
    }
    program.need(6, other);
    program.expect_destination(mac, other);
    program.type_ip_under_explicit_null(12);
    let mut code = program.code;
    for (at, value) in [(12, Tpid::Dot1Q as u16), (14, 0)] {
        code.set(R1, i32::from(value.to_be()));
        code.store(Half, FRAME, at, R1);
    }
    code.set(R1, ifindex as i32);
    code.set(R2, F_INGRESS);
    code.call_helper(REDIRECT);
    code.exit();
    code.place(other);
    code.exit_with(TCX_NEXT);
    code.finish()
}

struct Program {
    code: Assembler,
    /// Where the context has the frame's start. Its end follows.
    data: i16,
    take: Label,
    pass: Label,
    discard: Label,
}

impl Program {
    /// Goes on if the frame has `len` bytes.
    fn need(&mut self, len: i16, otherwise: Label) {
        self.code.load(Word, FRAME, CONTEXT, self.data);
        self.code.load(Word, R2, CONTEXT, self.data + 4);
        self.code.set(R1, FRAME);
        self.code.add(R1, len.into());
        self.code.jump_if(R1, Above, R2, otherwise);
    }

    /// Reads the frame's 16-bit field at `at` into R1.
    fn field(&mut self, at: i16) {
        self.code.load(Half, R1, FRAME, at);
        self.code.swap_half(R1);
    }

    /// Goes on if the bits of the field at `at` that are in `mask` equal `value`.
    fn expect(&mut self, at: i16, mask: u16, value: u16, otherwise: Label) {
        self.field(at);
        self.code.and(R1, mask.into());
        self.code.jump_if(R1, NotEqual, i32::from(value), otherwise);
    }

    /// Goes on if the field at `at` has one of two values.
    fn expect_either(&mut self, at: i16, [one, other]: [u16; 2], otherwise: Label) {
        let [found] = self.code.labels();
        self.field(at);
        self.code.jump_if(R1, Equal, i32::from(one), found);
        self.code.jump_if(R1, NotEqual, i32::from(other), otherwise);
        self.code.place(found);
    }

    fn expect_destination(&mut self, mac: Mac, otherwise: Label) {
        for (at, pair) in [0, 2, 4].into_iter().zip(mac.0.as_chunks().0) {
            self.expect(at, !0, u16::from_be_bytes(*pair), otherwise);
        }
    }

    fn copy_half(&mut self, from: i16, to: i16) {
        self.code.load(Half, R1, FRAME, from);
        self.code.store(Half, FRAME, to, R1);
    }

    fn move_start(&mut self, by: i32) {
        self.code.set(R1, CONTEXT);
        self.code.set(R2, by);
        self.code.call_helper(XDP_ADJUST_HEAD);
        self.code.jump_if(R0, NotEqual, 0, self.discard);
    }

    fn read_tag_beside(&mut self, function: u32) {
        self.code.set(R2, 0);
        self.code.store(Word, R10, TPID, R2);
        for (argument, at) in [(R2, TPID), (R3, TCI)] {
            self.code.set(argument, R10);
            self.code.add(argument, at.into());
        }
        self.code.call_kernel(function);
    }

    fn put_tag_in(&mut self) {
        let [done] = self.code.labels();
        self.code.load(Half, R1, R10, TPID);
        self.code.jump_if(R1, Equal, 0, done);
        self.move_start(-4);
        self.need(16, self.discard);
        (0..12).step_by(2).for_each(|at| self.copy_half(at + 4, at));
        self.code.load(Half, R1, R10, TPID);
        self.code.store(Half, FRAME, 12, R1);
        self.code.load(Half, R1, R10, TCI);
        self.code.swap_half(R1);
        self.code.store(Half, FRAME, 14, R1);
        self.code.place(done);
    }

    /// On a core port: jumps to `take` or `pass`.
    fn choose(&mut self, mac: Mac, vlan: Option<VlanId>, tag_may_be_beside: bool) {
        let [beside] = self.code.labels();
        if tag_may_be_beside {
            self.code.load(Half, R1, R10, TPID);
            self.code.jump_if(R1, NotEqual, 0, if vlan.is_some() { beside } else { self.pass });
        }
        let Some(vlan) = vlan else { return self.choose_mpls(mac, 12) };
        self.need(16, self.pass);
        self.expect_either(12, [Tpid::Dot1Q as u16, Tpid::Dot1Ad as u16], self.pass);
        self.expect(14, VlanId::MASK, vlan.get(), self.pass);
        self.choose_mpls(mac, 16);
        if tag_may_be_beside {
            self.code.place(beside);
            self.code.load(Half, R1, R10, TCI);
            self.code.and(R1, VlanId::MASK.into());
            self.code.jump_if(R1, NotEqual, i32::from(vlan.get()), self.pass);
            self.choose_mpls(mac, 12);
        }
    }

    /// As `choose`, for a frame of our VLAN whose EtherType is at `ethertype`.
    fn choose_mpls(&mut self, mac: Mac, ethertype: i16) {
        let [group] = self.code.labels();
        self.need(ethertype + 2, self.pass);
        self.expect_either(ethertype, [MPLS, MPLS_UPSTREAM], self.pass);
        self.expect_destination(mac, group);
        self.pop_explicit_null(ethertype);
        self.code.place(group);
        // 01:00:5e:8x:xx:xx (RFC 5332 section 8).
        self.expect(0, !0, 0x0100, self.pass);
        self.expect(2, 0xfff0, 0x5e80, self.pass);
        self.code.jump(self.take);
    }

    /// IP under explicit null alone is for this host (RFC 3032 section 2.1), whose kernel may know
    /// no MPLS. Any other frame is taken.
    fn pop_explicit_null(&mut self, ethertype: i16) {
        self.type_ip_under_explicit_null(ethertype);
        (0..ethertype / 2).rev().for_each(|half| self.copy_half(2 * half, 2 * half + 4));
        self.move_start(4);
        self.code.jump(self.pass);
    }

    /// Writes the packet's EtherType over the end of the label, or else jumps to `take`.
    fn type_ip_under_explicit_null(&mut self, ethertype: i16) {
        let [ip] = self.code.labels();
        let (label, packet) = (ethertype + 2, ethertype + 6);
        self.need(packet + 20, self.take);
        self.expect(ethertype, !0, MPLS, self.take);
        self.expect(label, !0, 0, self.take);
        // Labels 0 and 2 differ in one bit. The last bit of the mask is the bottom of the stack.
        let either = (MplsLabel::IPV6_EXPLICIT_NULL.get() as u16) << 12;
        self.expect(label + 2, 0xf100 & !either, 0x0100, self.take);
        self.code.load(Byte, R1, FRAME, packet);
        self.code.and(R1, 0xf0);
        self.code.set(R4, i32::from(IPV4.to_be()));
        self.code.jump_if(R1, Equal, 0x40, ip);
        self.code.set(R4, i32::from(IPV6.to_be()));
        self.code.jump_if(R1, NotEqual, 0x60, self.take);
        self.code.place(ip);
        self.code.store(Half, FRAME, ethertype + 4, R4);
    }

    fn redirect(&mut self, sockets: i32) {
        self.code.set_to_map(R1, sockets);
        self.code.load(Word, R2, CONTEXT, XDP_RX_QUEUE);
        // The result for a queue that has no socket.
        self.code.set(R3, XDP_DROP);
        self.code.call_helper(REDIRECT_MAP);
        self.code.exit();
    }
}
