//! Code points. Each enum keeps the values that it has no name for.

use std::fmt;

use crate::macros::{code_points, serialize_as_text};

code_points! {
    /// RFC 4271 section 4.1, RFC 2918.
    MessageType(u8) {
        Open = 1 "OPEN",
        Update = 2 "UPDATE",
        Notification = 3 "NOTIFICATION",
        KeepAlive = 4 "KEEPALIVE",
        RouteRefresh = 5 "ROUTE-REFRESH",
    }
}

code_points! {
    /// The type of a path attribute.
    AttributeType(u8) {
        Origin = 1 "ORIGIN",
        AsPath = 2 "AS_PATH",
        NextHop = 3 "NEXT_HOP",
        Med = 4 "MULTI_EXIT_DISC",
        LocalPref = 5 "LOCAL_PREF",
        AtomicAggregate = 6 "ATOMIC_AGGREGATE",
        Aggregator = 7 "AGGREGATOR",
        Communities = 8 "COMMUNITIES",
        OriginatorId = 9 "ORIGINATOR_ID",
        ClusterList = 10 "CLUSTER_LIST",
        MpReach = 14 "MP_REACH_NLRI",
        MpUnreach = 15 "MP_UNREACH_NLRI",
        ExtendedCommunities = 16 "EXTENDED_COMMUNITIES",
        As4Path = 17 "AS4_PATH",
        As4Aggregator = 18 "AS4_AGGREGATOR",
        PmsiTunnel = 22 "PMSI_TUNNEL",
        Ipv6Communities = 25 "IPV6_EXTENDED_COMMUNITIES",
        PeDistinguisherLabels = 27 "PE_DISTINGUISHER_LABELS",
    }
}

/// The Attribute Flags (RFC 4271 section 4.3).
pub(super) mod flags {
    pub const OPTIONAL: u8 = 0x80;
    pub const TRANSITIVE: u8 = 0x40;
    pub const PARTIAL: u8 = 0x20;
    pub const EXTENDED_LENGTH: u8 = 0x10;
    pub const OPTIONAL_TRANSITIVE: u8 = OPTIONAL | TRANSITIVE;
}

impl AttributeType {
    /// The Optional and Transitive bits of the type. One that we do not know is passed on only
    /// if it has both.
    pub(super) fn flags(self) -> u8 {
        use AttributeType::*;
        match self {
            Origin | AsPath | NextHop | LocalPref | AtomicAggregate => flags::TRANSITIVE,
            Med | OriginatorId | ClusterList | MpReach | MpUnreach => flags::OPTIONAL,
            _ => flags::OPTIONAL_TRANSITIVE,
        }
    }
}

code_points! {
    /// A NOTIFICATION's Error Code in the high octet, and its Error Subcode in the low one
    /// (RFC 4271 section 4.5, RFC 4486, RFC 5492, RFC 6608).
    ErrorCode(u16) {
        MessageHeaderError = 0x0100 "Message Header Error",
        ConnectionNotSynchronized = 0x0101 "Connection Not Synchronized",
        BadMessageLength = 0x0102 "Bad Message Length",
        BadMessageType = 0x0103 "Bad Message Type",
        OpenMessageError = 0x0200 "OPEN Message Error",
        UnsupportedVersionNumber = 0x0201 "Unsupported Version Number",
        BadPeerAs = 0x0202 "Bad Peer AS",
        BadBgpIdentifier = 0x0203 "Bad BGP Identifier",
        UnsupportedOptionalParameter = 0x0204 "Unsupported Optional Parameter",
        UnacceptableHoldTime = 0x0206 "Unacceptable Hold Time",
        UnsupportedCapability = 0x0207 "Unsupported Capability",
        UpdateMessageError = 0x0300 "UPDATE Message Error",
        MalformedAttributeList = 0x0301 "Malformed Attribute List",
        UnrecognizedWellKnownAttribute = 0x0302 "Unrecognized Well-known Attribute",
        MissingWellKnownAttribute = 0x0303 "Missing Well-known Attribute",
        AttributeFlagsError = 0x0304 "Attribute Flags Error",
        AttributeLengthError = 0x0305 "Attribute Length Error",
        InvalidOriginAttribute = 0x0306 "Invalid ORIGIN Attribute",
        InvalidNextHopAttribute = 0x0308 "Invalid NEXT_HOP Attribute",
        OptionalAttributeError = 0x0309 "Optional Attribute Error",
        InvalidNetworkField = 0x030a "Invalid Network Field",
        MalformedAsPath = 0x030b "Malformed AS_PATH",
        HoldTimerExpired = 0x0400 "Hold Timer Expired",
        FiniteStateMachineError = 0x0500 "Finite State Machine Error",
        UnexpectedInOpenSent = 0x0501 "Unexpected Message in OpenSent",
        UnexpectedInOpenConfirm = 0x0502 "Unexpected Message in OpenConfirm",
        UnexpectedInEstablished = 0x0503 "Unexpected Message in Established",
        Cease = 0x0600 "Cease",
        MaximumPrefixesReached = 0x0601 "Maximum Number of Prefixes Reached",
        AdministrativeShutdown = 0x0602 "Administrative Shutdown",
        PeerDeconfigured = 0x0603 "Peer De-configured",
        AdministrativeReset = 0x0604 "Administrative Reset",
        ConnectionRejected = 0x0605 "Connection Rejected",
        OtherConfigurationChange = 0x0606 "Other Configuration Change",
        ConnectionCollisionResolution = 0x0607 "Connection Collision Resolution",
        OutOfResources = 0x0608 "Out of Resources",
    }
}

/// An AFI and a SAFI (RFC 4760).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Family {
    /// Route target constraint. It sorts first, since its routes decide which others are sent.
    RouteTarget,
    Vpls,
    McastVpls,
    McastVpnIpv4,
    McastVpnIpv6,
    /// IPv4 prefixes with a label (RFC 8277).
    Labelled,
    /// One whose routes are not decoded.
    Other {
        afi: u16,
        safi: u8,
    },
}

impl Family {
    /// Those whose routes are decoded.
    pub const KNOWN: [Self; 6] = [
        Self::RouteTarget,
        Self::Vpls,
        Self::McastVpls,
        Self::McastVpnIpv4,
        Self::McastVpnIpv6,
        Self::Labelled,
    ];
    pub(super) const IPV4_UNICAST: Self = Self::Other { afi: 1, safi: 1 };

    pub fn new(afi: u16, safi: u8) -> Self {
        let known = Self::KNOWN.into_iter().find(|family| family.code() == (afi, safi));
        known.unwrap_or(Self::Other { afi, safi })
    }

    /// The AFI and the SAFI.
    pub fn code(self) -> (u16, u8) {
        match self {
            Self::RouteTarget => (1, 132),
            Self::Vpls => (25, 65),
            Self::McastVpls => (25, 8),
            Self::McastVpnIpv4 => (1, 5),
            Self::McastVpnIpv6 => (2, 5),
            Self::Labelled => (1, 4),
            Self::Other { afi, safi } => (afi, safi),
        }
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (afi, safi) = self.code();
        let (ip, l2vpn) = (matches!(afi, 1 | 2), afi == 25);
        let second = match safi {
            1 if ip => "unicast",
            2 if ip => "multicast",
            4 if ip => "labeled-unicast",
            5 if ip => "mcast-vpn",
            128 if ip => "vpn",
            132 if ip => "route-target",
            133 if ip => "flowspec",
            8 if l2vpn => "mcast-vpls",
            65 if l2vpn => "vpls",
            70 if l2vpn => "evpn",
            _ => return write!(f, "{afi}/{safi}"),
        };
        let first = match afi {
            1 => "ipv4",
            2 => "ipv6",
            _ => "l2vpn",
        };
        write!(f, "{first}-{second}")
    }
}

serialize_as_text!(Family);
