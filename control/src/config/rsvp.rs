//! `[rsvp]`, and what trees and core ports say of routes and bandwidth.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};
use std::net::Ipv4Addr;
use std::time::Duration;

use serde::{Serialize, Serializer};

use super::reader::Reader;
use super::report::{At, Claims};
use super::table::Table;
use super::value;
use crate::model::binding::{Name, Signal};

/// So that a leaf's whole route fits in one message.
const MAX_HOPS: usize = 32;

/// Times are in seconds.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub struct Rsvp {
    pub refresh_time: u16,
    /// With 0, no Hello is sent but in answer.
    pub hello_interval: u16,
    pub refresh_reduction: bool,
    /// In bits per second, for the core ports that have a limit.
    pub reservable_bandwidth: BTreeMap<Name, u64>,
}

/// What RSVP-TE is to ask for, for each tunnel of a tree.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub struct Engineering {
    /// In bits per second.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bandwidth: Option<u64>,
    /// By leaf.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub routes: BTreeMap<Ipv4Addr, Vec<RouteHop>>,
}

/// A router on an explicit route. Others may come before a loose one.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct RouteHop {
    pub address: Ipv4Addr,
    pub is_loose: bool,
}

impl Display for RouteHop {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.address, if self.is_loose { " loose" } else { "" })
    }
}

impl Serialize for RouteHop {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl Rsvp {
    pub(crate) fn refresh_period(&self) -> Duration {
        Duration::from_secs(self.refresh_time.into())
    }

    pub(crate) fn hello_period(&self) -> Option<Duration> {
        (self.hello_interval > 0).then(|| Duration::from_secs(self.hello_interval.into()))
    }

    /// How long state lasts that is refreshed with this period (RFC 2205 section 3.7, with K = 3).
    pub(crate) fn lifetime(period: Duration) -> Duration {
        period * 21 / 4
    }
}

impl Reader<'_> {
    pub fn rsvp(&mut self, mut table: Table<'_>) -> Rsvp {
        let rsvp = Rsvp {
            // RFC 2205 section 3.7.
            refresh_time: table.value("refresh-time", value::REFRESH_TIME).unwrap_or(30),
            hello_interval: table.value("hello-interval", value::HELLO_INTERVAL).unwrap_or(3),
            refresh_reduction: table.value("refresh-reduction", value::BOOL).unwrap_or(true),
            reservable_bandwidth: BTreeMap::new(),
        };
        table.finish(&[]);
        rsvp
    }

    pub fn reservable_bandwidth(&mut self, interface: &Name, bandwidth: At<u64>) {
        match &mut self.signalling.rsvp {
            Some(rsvp) => _ = rsvp.reservable_bandwidth.insert(interface.clone(), bandwidth.value),
            None => {
                let cause = "`reservable-bandwidth` needs RSVP";
                self.report.error(bandwidth.span, cause, "add an [rsvp] section");
            }
        }
    }

    pub fn engineering(&self, signal: Option<Signal>, table: &mut Table<'_>) -> Engineering {
        for key in ["bandwidth", "routes"] {
            let is_other = signal.is_some_and(|signal| signal != Signal::RsvpTe);
            if let Some(span) = table.place(key).filter(|_| is_other) {
                let cause = format!("`{key}` is for an RSVP-TE tree");
                self.report.error(span, cause, "remove it, or give `signal = \"rsvp-te\"`");
            }
        }
        let bandwidth = table.value("bandwidth", value::BANDWIDTH);
        let mut leaves = Claims::default();
        let routes = table.tables("routes").into_iter();
        let routes = routes.filter_map(|table| self.route(&mut leaves, table)).collect();
        Engineering { bandwidth, routes }
    }

    fn route(
        &self,
        leaves: &mut Claims<Ipv4Addr>,
        mut table: Table<'_>,
    ) -> Option<(Ipv4Addr, Vec<RouteHop>)> {
        let span = table.span;
        let leaf = table.required("leaf", value::ROUTER);
        let via = table.list("via", value::ROUTE_HOP);
        table.finish(&[])?;
        let leaf = leaf?;
        self.other_router("leaf", leaf)?;
        if let Some(first) = leaves.repeat(leaf.value, leaf.span) {
            let cause = format!("there are two routes to {}", leaf.value);
            self.report.conflict(first, leaf.span, cause, "remove one");
        }
        let via = via.unwrap_or(At { value: Vec::new(), span });
        if !(1..=MAX_HOPS).contains(&via.value.len()) {
            let cause = format!("a route needs 1 to {MAX_HOPS} hops in `via`");
            let cure = "list the routers on the way, as in `via = [\"192.0.2.2\"]`";
            self.report.error(via.span, cause, cure);
        }
        let mut seen = Claims::default();
        for hop in &via.value {
            if let Some(first) = seen.repeat(hop.value.address, hop.span) {
                let cause = format!("this route passes {} twice", hop.value.address);
                self.report.conflict(first, hop.span, cause, "remove the loop");
            }
        }
        Some((leaf.value, via.value.iter().map(|hop| hop.value).collect()))
    }
}
