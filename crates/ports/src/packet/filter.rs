//! The classic BPF program that chooses a packet socket's frames, as the XDP program does.

use libc::{BPF_ABS, BPF_ALU, BPF_AND, BPF_H, BPF_JEQ, BPF_JMP, BPF_LD, BPF_MOD, BPF_RET, BPF_W};
use socket2::SockFilter;
use softpe_channel::PortRole;
use softpe_wire::VlanId;
use softpe_wire::ethernet::{MPLS, MPLS_UPSTREAM};

/// Takes the frames that suit `role`, from one flow in every `shares`. A frame that its driver has
/// not hashed is in the first share. With `kernel_pops`, IP under explicit null is not taken.
pub fn filter(role: PortRole, kernel_pops: bool, share: u32, shares: u32) -> Vec<SockFilter> {
    let mut code = Code(Vec::new());
    if shares > 1 {
        code.load_beside(libc::SKF_AD_RXHASH);
        code.emit(BPF_ALU | BPF_MOD, shares);
        code.require(&[share]);
    }
    if let PortRole::Core { mac, vlan } = role {
        // The kernel has moved the outer tag out of the frame by now.
        code.load_beside(libc::SKF_AD_VLAN_TAG_PRESENT);
        code.require(&[vlan.is_some().into()]);
        if let Some(vlan) = vlan {
            code.load_beside(libc::SKF_AD_VLAN_TAG);
            code.emit(BPF_ALU | BPF_AND, VlanId::MASK.into());
            code.require(&[vlan.get().into()]);
        }
        code.emit(BPF_LD | BPF_ABS | BPF_H, 12);
        code.require(&[MPLS.into(), MPLS_UPSTREAM.into()]);

        // 01:00:5e:8x:xx:xx (RFC 5332 section 8), or else our own address.
        code.emit(BPF_LD | BPF_ABS | BPF_W, 0);
        code.emit(BPF_ALU | BPF_AND, !0xf);
        code.skip(0x0100_5e80, 0, 1);
        code.emit(BPF_RET, u32::MAX);
        for (at, pair) in [0, 2, 4].into_iter().zip(mac.0.as_chunks().0) {
            code.emit(BPF_LD | BPF_ABS | BPF_H, at);
            code.require(&[u16::from_be_bytes(*pair).into()]);
        }
        if kernel_pops {
            code.refuse_ip_under_explicit_null();
        }
    }
    code.emit(BPF_RET, u32::MAX);
    code.0
}

struct Code(Vec<SockFilter>);

impl Code {
    fn emit(&mut self, opcode: u32, constant: u32) {
        self.0.push(SockFilter::new(opcode as u16, 0, 0, constant));
    }

    /// Loads something that the kernel knows about the frame.
    fn load_beside(&mut self, what: i32) {
        self.emit(BPF_LD | BPF_ABS | BPF_W, (libc::SKF_AD_OFF + what) as u32);
    }

    fn skip(&mut self, value: u32, if_equal: u8, otherwise: u8) {
        self.0.push(SockFilter::new((BPF_JMP | BPF_JEQ) as u16, if_equal, otherwise, value));
    }

    /// The same frames as the program in the kernel pops. Any other is taken at once.
    fn refuse_ip_under_explicit_null(&mut self) {
        self.emit(BPF_LD | BPF_W | libc::BPF_LEN, 0);
        self.0.push(SockFilter::new((BPF_JMP | libc::BPF_JGE) as u16, 1, 0, 14 + 4 + 20));
        self.emit(BPF_RET, u32::MAX);
        self.emit(BPF_LD | BPF_ABS | BPF_H, 12);
        self.unless(&[MPLS.into()], u32::MAX);
        // Label 0 or 2, and the bottom of the stack.
        self.emit(BPF_LD | BPF_ABS | BPF_W, 14);
        self.emit(BPF_ALU | BPF_AND, 0xffff_f100);
        self.unless(&[0x0100, 0x2100], u32::MAX);
        self.emit(BPF_LD | BPF_ABS | libc::BPF_B, 18);
        self.emit(BPF_ALU | BPF_AND, 0xf0);
        self.unless(&[0x40, 0x60], u32::MAX);
        self.emit(BPF_RET, 0);
    }

    /// Refuses the frame unless what was loaded is one of `values`.
    fn require(&mut self, values: &[u32]) {
        self.unless(values, 0);
    }

    /// Ends, taking this many bytes, unless what was loaded is one of `values`.
    fn unless(&mut self, values: &[u32], bytes: u32) {
        for (index, value) in values.iter().enumerate() {
            self.skip(*value, (values.len() - index) as u8, 0);
        }
        self.emit(BPF_RET, bytes);
    }
}
