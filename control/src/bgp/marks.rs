//! The extended communities that softpe's trees need and RFC 7117 does not define.

use std::net::Ipv4Addr;

use softpe_wire::Label;
use softpe_wire::bgp::{Attributes, ExtendedCommunity, VeId};

/// An IPv4 address specific Route Origin (RFC 4360 section 5).
const ROUTE_ORIGIN: [u8; 2] = [0x01, 0x03];
/// Its local part, which tells it from a site of origin.
const OF_PE: [u8; 2] = 7117_u16.to_be_bytes();
/// These are of the transitive types for experimental use (RFC 4360 section 7).
const LANE: [u8; 2] = [0x8f, 0x01];
const BLOCK: [u8; 2] = [0x8f, 0x02];
const PSEUDOWIRE: [u8; 2] = [0x8f, 0x03];

#[derive(Clone, Copy)]
pub(super) enum Mark {
    /// The PE that a label block is of, once an ASBR has taken its place as the next hop.
    Pe(Ipv4Addr),
    /// S-PMSI routes with the same one arrive on one tunnel, so no ASBR can part their streams.
    Lane(u32),
    /// On an ASBR's Leaf A-D route, the label base of the sender's route as the ASBR has it. The
    /// route's key alone could come to stand for another customer.
    Block(u32),
    /// On a PE's Leaf A-D route, for the same reason: its label is only that of the pseudowire, so
    /// the root is to use the one that it has for that now.
    Pseudowire,
}

impl Mark {
    pub fn block(base: Label) -> Self {
        Self::Block(base.get())
    }

    fn read(community: &ExtendedCommunity) -> Option<Self> {
        let ExtendedCommunity::Other { value: [k, l, a, b, c, d, e, f] } = *community else {
            return None;
        };
        match [k, l] {
            ROUTE_ORIGIN if [e, f] == OF_PE => Some(Self::Pe(Ipv4Addr::new(a, b, c, d))),
            LANE => Some(Self::Lane(u32::from_be_bytes([c, d, e, f]))),
            BLOCK => Some(Self::Block(u32::from_be_bytes([c, d, e, f]))),
            PSEUDOWIRE => Some(Self::Pseudowire),
            _ => None,
        }
    }

    /// Makes it the only mark of a route.
    pub fn put_on(self, route: &mut Attributes) {
        let numbered = |kind: [u8; 2], number: u32| (kind, u64::from(number));
        let (kind, rest) = match self {
            Self::Pe(pe) => {
                (ROUTE_ORIGIN, u64::from(pe.to_bits()) << 16 | u64::from(u16::from_be_bytes(OF_PE)))
            }
            Self::Lane(number) => numbered(LANE, number),
            Self::Block(base) => numbered(BLOCK, base),
            Self::Pseudowire => numbered(PSEUDOWIRE, 0),
        };
        let value = (u64::from(u16::from_be_bytes(kind)) << 48 | rest).to_be_bytes();
        route.extended_communities.retain(|community| Self::read(community).is_none());
        route.extended_communities.push(ExtendedCommunity::Other { value });
    }
}

fn all(route: &Attributes) -> impl Iterator<Item = Mark> {
    route.extended_communities.iter().filter_map(Mark::read)
}

/// A route that has not left its AS is its next hop's, whatever it says.
pub(super) fn pe(route: &Attributes) -> Option<Ipv4Addr> {
    let named = all(route).find_map(|mark| if let Mark::Pe(pe) = mark { Some(pe) } else { None });
    named.filter(|_| route.as_path.length() > 0)
}

pub(super) fn lane(route: &Attributes) -> Option<u32> {
    all(route).find_map(|mark| if let Mark::Lane(number) = mark { Some(number) } else { None })
}

pub(super) fn block(route: &Attributes) -> Option<u32> {
    all(route).find_map(|mark| if let Mark::Block(base) = mark { Some(base) } else { None })
}

pub(super) fn is_by_pseudowire(route: &Attributes) -> bool {
    all(route).any(|mark| matches!(mark, Mark::Pseudowire))
}

/// What stands for a site's PE if that has no address that can be used here. No router has it.
pub(super) fn stand_in(ve_id: VeId) -> Ipv4Addr {
    Ipv4Addr::from_bits(ve_id.get().into())
}

pub(super) fn is_stand_in(pe: Ipv4Addr) -> bool {
    pe.to_bits() <= u16::MAX.into()
}
