//! Code points. Each enum keeps the values that it has no name for.

use std::net::IpAddr;

use crate::macros::code_points;

code_points! {
    /// A message type, without the U bit (RFC 5036 section 3.7, RFC 5561 section 4).
    MessageType(u16) {
        Notification = 0x0001 "Notification",
        Hello = 0x0100 "Hello",
        Initialization = 0x0200 "Initialization",
        KeepAlive = 0x0201 "KeepAlive",
        Capability = 0x0202 "Capability",
        Address = 0x0300 "Address",
        AddressWithdraw = 0x0301 "Address Withdraw",
        LabelMapping = 0x0400 "Label Mapping",
        LabelRequest = 0x0401 "Label Request",
        LabelWithdraw = 0x0402 "Label Withdraw",
        LabelRelease = 0x0403 "Label Release",
        LabelAbortRequest = 0x0404 "Label Abort Request",
    }
}

code_points! {
    /// A TLV type, without the U and F bits. See also [`Capability`].
    TlvType(u16) {
        Fec = 0x0100 "FEC",
        AddressList = 0x0101 "Address List",
        HopCount = 0x0103 "Hop Count",
        PathVector = 0x0104 "Path Vector",
        GenericLabel = 0x0200 "Generic Label",
        AtmLabel = 0x0201 "ATM Label",
        FrameRelayLabel = 0x0202 "Frame Relay Label",
        Status = 0x0300 "Status",
        ExtendedStatus = 0x0301 "Extended Status",
        ReturnedPdu = 0x0302 "Returned PDU",
        ReturnedMessage = 0x0303 "Returned Message",
        ReturnedTlvs = 0x0304 "Returned TLVs",
        CommonHelloParameters = 0x0400 "Common Hello Parameters",
        Ipv4TransportAddress = 0x0401 "IPv4 Transport Address",
        ConfigurationSequenceNumber = 0x0402 "Configuration Sequence Number",
        Ipv6TransportAddress = 0x0403 "IPv6 Transport Address",
        MacList = 0x0404 "MAC List",
        CommonSessionParameters = 0x0500 "Common Session Parameters",
        AtmSessionParameters = 0x0501 "ATM Session Parameters",
        FrameRelaySessionParameters = 0x0502 "Frame Relay Session Parameters",
        LabelRequestMessageId = 0x0600 "Label Request Message ID",
        PwStatus = 0x096a "PW Status",
        PwInterfaceParameters = 0x096b "PW Interface Parameters",
        PwGroupId = 0x096c "PW Group ID",
    }
}

code_points! {
    /// The TLV type of a Capability Parameter (RFC 5561 section 3). Nothing marks an unknown TLV
    /// as a capability, so one that has no name here is decoded as any other unknown TLV.
    Capability(u16) {
        DynamicAnnouncement = 0x0506 "Dynamic Announcement",
        P2mp = 0x0508 "P2MP",
        Mp2mp = 0x0509 "MP2MP",
        MakeBeforeBreak = 0x050a "Make Before Break",
        TypedWildcard = 0x050b "Typed Wildcard",
        UnrecognizedNotification = 0x0603 "Unrecognized Notification",
        P2mpPw = 0x0703 "P2MP PW",
    }
}

code_points! {
    /// The 30 bits of Status Data (RFC 5036 section 3.9, RFC 8077 section 8, RFC 7796 section 9).
    StatusCode(u32) {
        Success = 0x00 "Success",
        BadLdpIdentifier = 0x01 "Bad LDP Identifier",
        BadProtocolVersion = 0x02 "Bad Protocol Version",
        BadPduLength = 0x03 "Bad PDU Length",
        UnknownMessageType = 0x04 "Unknown Message Type",
        BadMessageLength = 0x05 "Bad Message Length",
        UnknownTlv = 0x06 "Unknown TLV",
        BadTlvLength = 0x07 "Bad TLV Length",
        MalformedTlvValue = 0x08 "Malformed TLV Value",
        HoldTimerExpired = 0x09 "Hold Timer Expired",
        Shutdown = 0x0a "Shutdown",
        LoopDetected = 0x0b "Loop Detected",
        UnknownFec = 0x0c "Unknown FEC",
        NoRoute = 0x0d "No Route",
        NoLabelResources = 0x0e "No Label Resources",
        LabelResourcesAvailable = 0x0f "Label Resources Available",
        RejectedNoHello = 0x10 "Session Rejected/No Hello",
        RejectedAdvertisementMode = 0x11 "Session Rejected/Parameters Advertisement Mode",
        RejectedMaxPduLength = 0x12 "Session Rejected/Parameters Max PDU Length",
        RejectedLabelRange = 0x13 "Session Rejected/Parameters Label Range",
        KeepAliveTimerExpired = 0x14 "KeepAlive Timer Expired",
        LabelRequestAborted = 0x15 "Label Request Aborted",
        MissingMessageParameters = 0x16 "Missing Message Parameters",
        UnsupportedAddressFamily = 0x17 "Unsupported Address Family",
        RejectedBadKeepAliveTime = 0x18 "Session Rejected/Bad KeepAlive Time",
        InternalError = 0x19 "Internal Error",
        IllegalCBit = 0x24 "Illegal C-Bit",
        WrongCBit = 0x25 "Wrong C-Bit",
        IncompatibleBitRate = 0x26 "Incompatible Bit-Rate",
        CepTdmMisconfiguration = 0x27 "CEP-TDM Misconfiguration",
        PwStatus = 0x28 "PW Status",
        UnrecognizedTai = 0x29 "Unassigned/Unrecognized TAI",
        GenericMisconfiguration = 0x2a "Generic Misconfiguration Error",
        LabelWithdrawPwStatusUnsupported = 0x2b "Label Withdraw PW Status Method Not Supported",
        UnsupportedCapability = 0x2e "Unsupported Capability",
        EndOfLib = 0x2f "End-of-LIB",
        ETreeVlanMappingUnsupported = 0x2000_0003 "E-Tree VLAN Mapping Not Supported",
        LeafToLeafPwReleased = 0x2000_0004 "Leaf-to-Leaf PW Released",
    }
}

impl StatusCode {
    /// The E bit that the code's RFC requires.
    pub const fn is_fatal(self) -> bool {
        matches!(
            self.code(),
            0x01..=0x03 | 0x05 | 0x07..=0x0a | 0x10..=0x14 | 0x18 | 0x19 | 0x2000_0003
        )
    }
}

code_points! {
    /// The type of a FEC element.
    FecType(u8) {
        Wildcard = 0x01 "Wildcard",
        Prefix = 0x02 "Prefix",
        TypedWildcard = 0x05 "Typed Wildcard",
        P2mp = 0x06 "P2MP",
        PwId = 0x80 "PWid",
        GeneralizedPwId = 0x81 "Generalized PWid",
        P2mpPw = 0x82 "P2MP PW",
        P2pPw = 0x84 "P2P PW",
    }
}

code_points! {
    /// What a pseudowire carries, in 15 bits.
    PwType(u16) {
        FrameRelayDlci = 0x0001 "Frame Relay DLCI",
        EthernetTagged = 0x0004 "Ethernet Tagged",
        Ethernet = 0x0005 "Ethernet",
        Wildcard = 0x7fff "Wildcard",
    }
}

code_points! {
    /// An address family number.
    Family(u16) {
        Ipv4 = 1 "IPv4",
        Ipv6 = 2 "IPv6",
    }
}

impl Family {
    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::Ipv4 } else { Self::Ipv6 }
    }
}
