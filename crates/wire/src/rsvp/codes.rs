//! Code points. Each enum keeps the values that it has no name for.

use std::fmt;

use crate::macros::{code_points, serialize_as_text};

code_points! {
    /// RFC 2205 section 3.1.1, RFC 2961 and RFC 3209 section 5.1.
    MessageType(u8) {
        Path = 1 "Path",
        Resv = 2 "Resv",
        PathErr = 3 "PathErr",
        ResvErr = 4 "ResvErr",
        PathTear = 5 "PathTear",
        ResvTear = 6 "ResvTear",
        ResvConf = 7 "ResvConf",
        Bundle = 12 "Bundle",
        Ack = 13 "Ack",
        Srefresh = 15 "Srefresh",
        Hello = 20 "Hello",
    }
}

code_points! {
    /// An object's Class-Num.
    Class(u8) {
        Null = 0 "NULL",
        Session = 1 "SESSION",
        Hop = 3 "RSVP_HOP",
        Integrity = 4 "INTEGRITY",
        TimeValues = 5 "TIME_VALUES",
        ErrorSpec = 6 "ERROR_SPEC",
        Scope = 7 "SCOPE",
        Style = 8 "STYLE",
        Flowspec = 9 "FLOWSPEC",
        FilterSpec = 10 "FILTER_SPEC",
        SenderTemplate = 11 "SENDER_TEMPLATE",
        SenderTspec = 12 "SENDER_TSPEC",
        Adspec = 13 "ADSPEC",
        PolicyData = 14 "POLICY_DATA",
        ResvConfirm = 15 "RESV_CONFIRM",
        Label = 16 "LABEL",
        LabelRequest = 19 "LABEL_REQUEST",
        ExplicitRoute = 20 "EXPLICIT_ROUTE",
        RecordRoute = 21 "RECORD_ROUTE",
        Hello = 22 "HELLO",
        MessageId = 23 "MESSAGE_ID",
        MessageIdAck = 24 "MESSAGE_ID_ACK",
        MessageIdList = 25 "MESSAGE_ID_LIST",
        SubLsp = 50 "S2L_SUB_LSP",
        ClassType = 66 "CLASSTYPE",
        RequiredAttributes = 67 "LSP_REQUIRED_ATTRIBUTES",
        AdminStatus = 196 "ADMIN_STATUS",
        Attributes = 197 "LSP_ATTRIBUTES",
        SecondaryExplicitRoute = 200 "SECONDARY_EXPLICIT_ROUTE",
        SecondaryRecordRoute = 201 "SECONDARY_RECORD_ROUTE",
        SessionAttribute = 207 "SESSION_ATTRIBUTE",
    }
}

code_points! {
    /// The option vector of a STYLE object (RFC 2205 appendix A.7).
    Style(u32) {
        WildcardFilter = 0b10001 "Wildcard Filter",
        FixedFilter = 0b01010 "Fixed Filter",
        SharedExplicit = 0b10010 "Shared Explicit",
    }
}

/// An Error Code with its Error Value.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ErrorCode {
    pub code: u8,
    pub value: u16,
}

macro_rules! error_codes {
    ($($name:ident = $code:literal / $value:literal $text:literal,)*) => {
        impl ErrorCode {
            $(pub const $name: Self = Self { code: $code, value: $value };)*

            fn name(self) -> Option<&'static str> {
                match self {
                    $(Self::$name => Some($text),)*
                    _ => None,
                }
            }
        }
    };
}

// RFC 2205 appendix B, RFC 3209 section 7.3, RFC 4875 section 20.3 and RFC 6511 section 4.2.
error_codes! {
    CONFIRMATION = 0 / 0 "confirmation",
    BANDWIDTH_UNAVAILABLE = 1 / 2 "requested bandwidth unavailable",
    NO_PATH = 3 / 0 "no path information for this Resv",
    NO_SENDER = 4 / 0 "no sender information for this Resv",
    UNKNOWN_STYLE = 6 / 0 "unknown reservation style",
    SERVICE_UNSUPPORTED = 21 / 2 "service unsupported",
    BAD_FLOWSPEC = 21 / 3 "bad Flowspec value",
    BAD_TSPEC = 21 / 4 "bad Tspec value",
    BAD_EXPLICIT_ROUTE = 24 / 1 "bad EXPLICIT_ROUTE object",
    BAD_STRICT_NODE = 24 / 2 "bad strict node",
    BAD_LOOSE_NODE = 24 / 3 "bad loose node",
    BAD_INITIAL_SUBOBJECT = 24 / 4 "bad initial subobject",
    NO_ROUTE = 24 / 5 "no route available toward destination",
    UNACCEPTABLE_LABEL = 24 / 6 "unacceptable label value",
    ROUTING_LOOP = 24 / 7 "RRO indicated routing loops",
    NON_RSVP_ROUTER = 24 / 8 "a router without RSVP stands in the path",
    LABEL_ALLOCATION_FAILURE = 24 / 9 "MPLS label allocation failure",
    UNSUPPORTED_L3PID = 24 / 10 "unsupported L3PID",
    UNABLE_TO_BRANCH = 24 / 23 "unable to branch",
    UNSUPPORTED_INTEGRITY = 24 / 24 "unsupported LSP integrity",
    REMERGE_DETECTED = 24 / 25 "P2MP re-merge detected",
    REMERGE_PARAMETER_MISMATCH = 24 / 26 "P2MP re-merge parameter mismatch",
    ERO_RESULTED_IN_REMERGE = 24 / 27 "ERO resulted in re-merge",
    RRO_TOO_LARGE = 25 / 1 "RRO too large for MTU",
    RRO_NOTIFICATION = 25 / 2 "RRO notification",
    LOCALLY_REPAIRED = 25 / 3 "tunnel locally repaired",
    NO_OOB_MAPPING = 25 / 12 "no out-of-band mapping received",
}

impl ErrorCode {
    pub const ADMISSION_CONTROL: u8 = 1;
    pub const POLICY_CONTROL: u8 = 2;
    pub const CONFLICTING_STYLE: u8 = 5;
    pub const PREEMPTED: u8 = 12;
    pub const UNKNOWN_CLASS: u8 = 13;
    pub const UNKNOWN_C_TYPE: u8 = 14;
    pub const TRAFFIC_CONTROL: u8 = 21;
    pub const TRAFFIC_CONTROL_SYSTEM: u8 = 22;
    pub const SYSTEM: u8 = 23;
    pub const ROUTING_PROBLEM: u8 = 24;
    /// Tells of something, and takes nothing down.
    pub const NOTIFY: u8 = 25;
    /// The value is the TLV's type (RFC 5420 section 5.2).
    pub const UNKNOWN_ATTRIBUTES_TLV: u8 = 29;
    /// The value is the bit's number.
    pub const UNKNOWN_ATTRIBUTES_BIT: u8 = 30;
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(name) = self.name() {
            return f.write_str(name);
        }
        let [class, c_type] = self.value.to_be_bytes();
        let name = match self.code {
            Self::UNKNOWN_CLASS => return write!(f, "unknown object class {class}"),
            Self::UNKNOWN_C_TYPE => {
                return write!(f, "unknown C-Type {c_type} of {}", Class::from(class));
            }
            Self::ADMISSION_CONTROL => "admission control failure",
            Self::POLICY_CONTROL => "policy control failure",
            Self::CONFLICTING_STYLE => "conflicting reservation style",
            Self::PREEMPTED => "service preempted",
            Self::TRAFFIC_CONTROL => "traffic control error",
            Self::TRAFFIC_CONTROL_SYSTEM => "traffic control system error",
            Self::SYSTEM => "RSVP system error",
            Self::ROUTING_PROBLEM => "routing problem",
            Self::NOTIFY => "notify error",
            Self::UNKNOWN_ATTRIBUTES_TLV => "unknown attributes TLV",
            Self::UNKNOWN_ATTRIBUTES_BIT => "unknown attributes bit",
            _ => "error",
        };
        write!(f, "{name} ({}/{})", self.code, self.value)
    }
}

serialize_as_text!(ErrorCode);
