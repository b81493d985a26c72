//! The top of the file, and what its sections must know of each other.

use std::net::Ipv4Addr;
use std::sync::Arc;

use hashbrown::HashMap;
use softpe_channel::{Io, Settings};
use softpe_wire::Label;

use super::bgp::BgpClaims;
use super::border::Borders;
use super::diagnostics::{Diagnostics, Span};
use super::multicast::TreeUse;
use super::port::Ports;
use super::report::{At, Claims, Report};
use super::service::Services;
use super::source::Source;
use super::table::Table;
use super::transport::Transport;
use super::{Config, DEFAULT_SOCKET, Place, Signalling, value};
use crate::model::binding::Binding;

const IO: &[(&str, Io)] = &[("auto", Io::Auto), ("af-xdp", Io::AfXdp), ("af-packet", Io::AfPacket)];

/// Checks each entry against those read before it, by hash, so that a file takes linear time.
pub struct Reader<'a> {
    pub report: &'a Report,
    /// `None` if it was refused.
    pub router_id: Option<At<Ipv4Addr>>,
    pub bindings: Vec<Binding>,
    pub signalling: Signalling,
    pub bgp: BgpClaims,
    pub borders: Borders,
    pub ports: Ports,
    pub transport: Transport,
    pub services: Services,
    pub tree_use: TreeUse,
    pub in_labels: Claims<Label>,
    places: HashMap<Place, Span>,
}

/// The result is complete only if `report` has no errors afterwards.
pub fn read(mut file: Table<'_>, report: &Report, source: Arc<Source>) -> Option<Config> {
    let mut reader = Reader {
        report,
        router_id: file.required("router-id", value::ROUTER),
        bindings: Vec::new(),
        signalling: Signalling::default(),
        bgp: BgpClaims::default(),
        borders: Borders::default(),
        ports: Ports::default(),
        transport: Transport::default(),
        services: Services::default(),
        tree_use: TreeUse::default(),
        in_labels: Claims::default(),
        places: HashMap::new(),
    };
    let router_id = reader.note(Place::RouterId, reader.router_id);
    let socket = reader.note(Place::Socket, file.optional("socket", value::SOCKET));
    let metrics = reader.note(Place::Metrics, file.optional("metrics", value::LISTEN));

    // Each section refers only to those above it here, whatever their order in the file.
    reader.signalling(&mut file);
    file.tables("core").into_iter().for_each(|table| _ = reader.core(table));
    file.tables("lsp").into_iter().for_each(|table| _ = reader.lsp(table));
    file.tables("transit").into_iter().for_each(|table| _ = reader.transit(table));
    file.tables("tree").into_iter().for_each(|table| _ = reader.tree(table));
    file.tables("vpls").into_iter().for_each(|table| _ = reader.vpls(table));
    file.tables("port").into_iter().for_each(|table| _ = reader.port(table));
    reader.finish_borders();
    let dataplane = reader.dataplane(file.table("dataplane"));
    file.finish(&[])?;

    let Reader { mut bindings, mut places, ports, signalling, .. } = reader;
    let ports = ports.into_list();
    if let Some(first) = ports.iter().map(|port| port.span).min() {
        places.entry(Place::Io).or_insert(first);
    }
    places.extend(ports.iter().map(|at| (Place::Interface(at.value.interface.clone()), at.span)));
    bindings.splice(..0, ports.into_iter().map(|port| Binding::Port(port.value)));
    Some(Config {
        router_id: router_id?,
        socket: socket.unwrap_or_else(|| DEFAULT_SOCKET.into()),
        metrics,
        dataplane,
        bindings,
        signalling,
        warnings: Diagnostics::default(),
        source,
        places,
    })
}

impl Reader<'_> {
    /// Remembers where a value is, for problems that only the host can reveal.
    fn note<T>(&mut self, place: Place, given: Option<At<T>>) -> Option<T> {
        let At { value, span } = given?;
        self.places.insert(place, span);
        Some(value)
    }

    fn dataplane(&mut self, table: Option<Table<'_>>) -> Settings {
        let mut settings = Settings {
            cpus: Vec::new(),
            io: Io::Auto,
            busy_poll: false,
            max_macs: self.services.mac_limits.clamp(262_144, 1_048_576),
            buffers: (4096 + 1024 * self.ports.count()).clamp(8192, 16_384),
        };
        let Some(mut table) = table else { return settings };
        self.places.insert(Place::Dataplane, table.span);
        let mut seen = Claims::default();
        for cpu in self.note(Place::Cpus, table.list("cpus", value::CPU)).unwrap_or_default() {
            if let Some(first) = seen.repeat(cpu.value, cpu.span) {
                let cause = format!("CPU {} is listed twice", cpu.value);
                self.report.conflict(
                    first,
                    cpu.span,
                    cause,
                    "list each CPU once: it runs one worker",
                );
            }
            settings.cpus.push(cpu.value);
        }
        let io = self.note(Place::Io, table.word("io", IO));
        let busy_poll = self.note(Place::BusyPoll, table.optional("busy-poll", value::BOOL));
        let max_macs = self.note(Place::MaxMacs, table.optional("max-macs", value::MAX_MACS));
        let buffers = self.note(Place::Buffers, table.optional("buffers", value::BUFFERS));
        table.finish(&[]);
        Settings {
            cpus: settings.cpus,
            io: io.unwrap_or(settings.io),
            busy_poll: busy_poll.unwrap_or(settings.busy_poll),
            max_macs: max_macs.unwrap_or(settings.max_macs),
            buffers: buffers.unwrap_or(settings.buffers),
        }
    }

    /// Takes a label of the per-platform label space.
    pub fn claim_in_label(&mut self, label: At<Label>) {
        self.check_outside_label_range("in-label", label);
        if let Some(first) = self.in_labels.repeat(label.value, label.span) {
            let cause = format!("in-label {} is used twice", label.value);
            let cure = "give every pseudowire, transit and tree an `in-label` of its own";
            self.report.conflict(first, label.span, cause, cure);
        }
    }

    /// Refuses this router's own address where another's is wanted.
    pub fn other_router(&self, key: &str, address: At<Ipv4Addr>) -> Option<()> {
        let Some(own) = self.router_id.filter(|own| own.value == address.value) else {
            return Some(());
        };
        let cause = format!("`{key}` {} is this router's own `router-id`", address.value);
        self.report.conflict(own.span, address.span, cause, "give the other PE's `router-id`");
        None
    }

    /// Reports the first entry that a table of the dataplane has no room for.
    pub fn check_limit(&self, count: usize, limit: usize, what: &str, span: Span) {
        if count == limit + 1 {
            let cause = format!("there are more than {limit} {what}");
            self.report.error(span, cause, "move some of them to another PE");
        }
    }
}
