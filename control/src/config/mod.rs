//! The configuration file: TOML in, bindings out. Nothing here looks at the host.
//!
//! To add a key, ask for it in the function that reads its table, and describe it in
//! docs/configuration.md. Letter case, wrong values and misspellings are then taken care of.

mod bgp;
mod bgp_floods;
mod bgp_selective;
mod border;
mod diagnostics;
mod multicast;
mod port;
mod pseudowire;
mod reader;
mod report;
mod rsvp;
mod service;
mod signalling;
mod snooping;
mod source;
mod syntax;
mod table;
#[cfg(test)]
mod tests;
mod transport;
mod tunnel;
mod value;

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hashbrown::HashMap;
use softpe_channel::Settings;

pub use self::bgp::{Bgp, BgpDiscovery, BgpLocal, BgpNeighbor, BgpVpls};
pub use self::bgp_floods::BgpFloods;
pub use self::bgp_selective::{BgpSelective, Promotion};
pub use self::border::{BgpBorder, InterAs, Stitching};
pub use self::diagnostics::{Diagnostics, Severity};
use self::diagnostics::{Problem, Span};
pub use self::pseudowire::{ETreeTerms, LdpPseudowire, PwId, VplsId};
use self::report::Report;
pub use self::rsvp::{Engineering, RouteHop, Rsvp};
pub use self::signalling::{LabelRange, Ldp, LdpNeighbor, Signalling};
pub use self::snooping::{PimMode, Snooping, SnoopingPort};
use self::source::Source;
use self::table::Table;
pub use self::tunnel::{Grouping, P2mpPseudowire, SignalledTree};
use crate::model::binding::{Binding, Name};

pub const DEFAULT_SOCKET: &str = "/run/softpe/softpe.sock";

/// A configuration without errors.
#[derive(Clone)]
pub struct Config {
    pub router_id: Ipv4Addr,
    pub socket: PathBuf,
    pub metrics: Option<SocketAddr>,
    pub dataplane: Settings,
    /// One port for each interface comes first. Every binding follows those that it names.
    pub bindings: Vec<Binding>,
    pub signalling: Signalling,
    pub warnings: Diagnostics,
    source: Arc<Source>,
    places: HashMap<Place, Span>,
}

/// A part of the file that the host may not be able to honour.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Place {
    RouterId,
    Socket,
    Metrics,
    Dataplane,
    Io,
    Cpus,
    Buffers,
    MaxMacs,
    BusyPoll,
    Interface(Name),
}

pub fn load(path: &Path) -> Result<Config, Diagnostics> {
    parse(&path.to_string_lossy(), &source::read(path)?)
}

pub fn parse(file_name: &str, bytes: &[u8]) -> Result<Config, Diagnostics> {
    let source = source::decode(file_name, bytes)?;
    let document = syntax::parse(&source)?;
    let report = Report::new(source.clone());
    let config = reader::read(Table::root(&document, &report), &report, source.clone());
    let found = report.finish();
    match config {
        Some(config) if !found.has_errors() => Ok(Config { warnings: found, ..config }),
        _ => Err(found),
    }
}

impl Config {
    /// Whether the file has something at this place.
    pub(crate) fn has(&self, place: &Place) -> bool {
        self.places.contains_key(place)
    }

    /// Describes a problem with the host, at the line that asks for the thing.
    ///
    /// For an absent key that is the first interface for [`Place::Io`], `[dataplane]` for the
    /// other keys of that table, and failing those `router-id`.
    pub fn diagnose(
        &self,
        severity: Severity,
        place: Place,
        cause: impl Into<String>,
        cure: impl Into<String>,
    ) -> Diagnostics {
        let in_table =
            matches!(place, Place::Cpus | Place::BusyPoll | Place::MaxMacs | Place::Buffers);
        let places = [Some(place), in_table.then_some(Place::Dataplane), Some(Place::RouterId)];
        let span = places.iter().flatten().find_map(|place| self.places.get(place));
        Diagnostics::one(severity, &self.source, Problem::new(span.copied(), cause, cure))
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("router_id", &self.router_id)
            .field("socket", &self.socket)
            .field("metrics", &self.metrics)
            .field("dataplane", &self.dataplane)
            .field("bindings", &self.bindings)
            .field("signalling", &self.signalling)
            .finish_non_exhaustive()
    }
}
