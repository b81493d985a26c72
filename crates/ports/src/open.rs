//! Opens a port in the best mode that its interface allows.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use softpe_channel::{Io, Obstacle, PortInfo, PortMode, PortRole, PortSpec};
use softpe_wire::ethernet::{HEADER_LEN, TAG_LEN};

use crate::bpf::{self, SocketMap, Variant};
use crate::endpoint::Sender;
use crate::host::{Interface, Offloads, Queues, Silence};
use crate::pool::CHUNK;
use crate::probe::refusal;
use crate::xsk::{Binding, Kind, Umem};
use crate::{Endpoint, Pool, packet, probe};

/// How long the kernel may take to free what a closed socket held.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum OpenError {
    /// Try again in a few milliseconds.
    #[error("the kernel has not yet freed the queue of a socket that was closed")]
    Busy,
    #[error(transparent)]
    Blocked(#[from] Obstacle),
}

/// What has been done to an interface. Dropping it undoes all of that.
pub struct Port {
    info: PortInfo,
    queues: Queues,
    // These are undone in this order: a driver may refuse some offloads while it runs XDP.
    _program: Option<OwnedFd>,
    _offloads: Option<Offloads>,
    silence: Option<Arc<Silence>>,
    interface: Arc<Interface>,
}

impl Port {
    pub fn info(&self) -> &PortInfo {
        &self.info
    }

    /// While this is held the host stays off the circuit, even if the port closes and opens again.
    /// Dropping it may block.
    pub fn silence(&self) -> Option<Box<dyn Send>> {
        Some(Box::new(self.silence.clone()?))
    }

    /// Whether it must be opened again: its sockets have been unbound, or its queues have changed.
    pub fn is_stale(&self) -> bool {
        self.interface.is_gone() || self.interface.queues() != self.queues
    }
}

/// Opens ports. It may block for tens of milliseconds, so it is not for a worker's thread.
pub struct Opener {
    io: Io,
    /// What `io` resolves to on this host.
    probed: Result<Io, Obstacle>,
    busy_poll: bool,
    /// One for each worker.
    umems: Vec<Umem>,
    /// By ifindex, the interfaces whose last attempt was [`OpenError::Busy`].
    waiting: HashMap<u32, Attempt>,
    /// By ifindex, those that a port that opens again may take over.
    silences: HashMap<u32, Weak<Silence>>,
}

#[derive(Clone, Copy)]
struct Attempt {
    since: Instant,
    /// False once the driver has refused the program.
    native: bool,
}

/// An interface that is being opened.
struct Target<'a> {
    spec: &'a PortSpec,
    interface: Arc<Interface>,
    driver: String,
    queues: Queues,
    software: bool,
    finish: bool,
    silence: Option<Arc<Silence>>,
}

/// A mode's sockets, and what it had to do to the interface.
struct Opened {
    mode: PortMode,
    endpoints: Vec<Endpoint>,
    program: Option<OwnedFd>,
    offloads: Option<Offloads>,
}

enum XdpError {
    /// AF_PACKET may do instead.
    Refused(Obstacle),
    Final(OpenError),
}

impl Opener {
    /// `io` is as configured, and there is a pool for each worker.
    pub fn new(io: Io, busy_poll: bool, pools: &[&Pool]) -> Self {
        let buffers = pools.first().map_or(0, |pool| pool.buffers());
        let umems = pools.iter().map(|pool| Umem::new(pool.region())).collect();
        let probed = probe(io, buffers, pools.len());
        Self { io, probed, busy_poll, umems, waiting: HashMap::new(), silences: HashMap::new() }
    }

    /// Returns an endpoint for each worker. The interface's earlier port must have been dropped.
    pub fn open(&mut self, spec: &PortSpec) -> Result<(Port, Vec<Endpoint>), OpenError> {
        let fresh = Attempt { since: Instant::now(), native: true };
        let mut attempt = self.waiting.remove(&spec.ifindex).unwrap_or(fresh);
        let io = self.probed.clone()?;
        self.silences.retain(|_, silence| silence.strong_count() > 0);
        let silence = self.silences.get(&spec.ifindex).and_then(Weak::upgrade);
        let target = Target::new(spec, silence).map_err(|error| unusable(spec, &error))?;
        let tries_xdp = io == Io::AfXdp && (self.io == Io::AfXdp || target.suits_xdp());
        let mut opened = None;
        match tries_xdp.then(|| self.open_xdp(&target, &mut attempt)) {
            None => {}
            Some(Ok(xdp)) => opened = Some(xdp),
            Some(Err(XdpError::Refused(why))) if self.io == Io::Auto => {
                tracing::warn!(interface = &*spec.interface, "using AF_PACKET: {}", why.cause);
            }
            Some(Err(XdpError::Refused(why))) => return Err(why.into()),
            Some(Err(XdpError::Final(error))) => {
                if error == OpenError::Busy {
                    self.waiting.insert(spec.ifindex, attempt);
                }
                return Err(error);
            }
        }
        let opened = opened.map_or_else(|| target.open_packet(self.umems.len() as u32), Ok);
        let port = opened.and_then(|opened| target.into_port(opened));
        let (port, endpoints) = port.map_err(|error| unusable(spec, &error))?;
        self.silences.extend(port.silence.iter().map(|it| (spec.ifindex, Arc::downgrade(it))));
        Ok((port, endpoints))
    }

    /// Binds before it changes the interface, so that waiting for a queue disturbs nothing.
    fn open_xdp(&mut self, target: &Target, attempt: &mut Attempt) -> Result<Opened, XdpError> {
        let name = &target.spec.interface;
        let failed =
            |step: &str, error| XdpError::Refused(refusal(&format!("{step} {name}"), &error));
        if target.is_stacked() {
            let cause = format!("XDP on {name} ({}) would miss VLAN tags", target.driver);
            return Err(XdpError::Refused(Obstacle::new(cause, "set io = \"auto\"")));
        }
        target.check_unowned()?;
        let kind = target.kind(attempt.native);
        let (map, endpoints) =
            self.bind(target, &kind).map_err(|error| match error.raw_os_error() {
                Some(libc::EBUSY | libc::ENOBUFS) if attempt.since.elapsed() < PATIENCE => {
                    XdpError::Final(OpenError::Busy)
                }
                Some(libc::EBUSY) => blocked(
                    format!("another AF_XDP socket is bound to a queue of {name}"),
                    "stop the program that holds it",
                ),
                _ => failed("bind an AF_XDP socket to", error),
            })?;

        let offloads = Offloads::turn_off(target.interface.clone(), target.spec.role)
            .map_err(|error| failed("turn off the offloads of", error))?;
        if offloads.strips_tags().map_err(|error| failed("read the offloads of", error))? {
            let cause = format!("{name} always strips VLAN tags, which hides them from XDP");
            return Err(XdpError::Refused(Obstacle::new(cause, "set io = \"af-packet\"")));
        }

        let mut queues = endpoints.iter().flat_map(|endpoint| &endpoint.queues);
        let zero_copy = queues.any(|queue| queue.socket.zero_copy);
        let insists = self.io == Io::AfXdp;
        let mut program = target.attach(&map, &kind, insists);
        if program.is_err() && attempt.native {
            target.check_unowned()?;
            attempt.native = false;
            let generic = target.kind(false);
            if zero_copy || generic.multi_buffer != kind.multi_buffer {
                // Generic XDP needs other sockets, which must wait for these to be freed.
                return Err(XdpError::Final(OpenError::Busy));
            }
            program = target.attach(&map, &generic, insists);
        }
        let program = program.map_err(|error| failed("attach an XDP program to", error))?;
        if target.gets_whole_segments(attempt.native) {
            tracing::warn!(
                interface = &**name,
                "XDP is not told a sender's segment size: set io = \"auto\", or turn UDP \
                 segmentation off in the sender and give it this port's MTU"
            );
        }
        let mode = match (attempt.native, zero_copy) {
            (true, true) => PortMode::AfXdpZeroCopy,
            (true, false) => PortMode::AfXdpCopy,
            (false, _) => PortMode::AfXdpGeneric,
        };
        Ok(Opened { mode, endpoints, program: Some(program), offloads: Some(offloads) })
    }

    fn bind(&mut self, target: &Target, kind: &Kind) -> io::Result<(SocketMap, Vec<Endpoint>)> {
        let (ifindex, workers, busy_poll) = (target.spec.ifindex, self.umems.len(), self.busy_poll);
        let finish = target.finish.then_some(target.spec.mtu as usize);
        let (map, mut endpoints) = (SocketMap::new(target.queues.receive)?, Vec::new());
        for (worker, umem) in (0..).zip(&mut self.umems) {
            let (mut receivers, mut sender) = (Vec::new(), None);
            for queue in (worker..target.queues.receive).step_by(workers) {
                let sends = queue == worker && queue < target.queues.transmit;
                let binding = Binding { ifindex, queue, kind, sends, finish, busy_poll };
                let (receiver, transmit) = umem.open(&binding)?;
                map.insert(queue, receiver.socket.as_raw_fd())?;
                receivers.push(receiver);
                sender = sender.or(transmit);
            }
            let sender = match sender {
                Some(sender) => Sender::Xdp(sender),
                None => Sender::Packet(packet::Sender::open(ifindex)?),
            };
            endpoints.push(Endpoint::new(receivers, None, sender));
        }
        Ok((map, endpoints))
    }
}

impl<'a> Target<'a> {
    fn new(spec: &'a PortSpec, silence: Option<Arc<Silence>>) -> io::Result<Self> {
        let access = spec.role == PortRole::Access;
        let silence = silence.filter(|silence| access && !silence.interface.is_gone());
        let interface = match &silence {
            Some(silence) => silence.interface.clone(),
            None => Arc::new(Interface::open(spec.ifindex)?),
        };
        let (driver, queues) = (interface.driver(), interface.queues());
        let software = interface.is_software()?;
        let finish = access && spec.finish_offloads.unwrap_or(software);
        Ok(Self { spec, interface, driver, queues, software, finish, silence })
    }

    /// Whether its frames come from another interface, which may have moved their outer VLAN tag
    /// out of XDP's sight. A customer's own tag would then choose the circuit.
    fn is_stacked(&self) -> bool {
        self.software && !matches!(self.driver.as_str(), "veth" | "tun")
    }

    /// A veth with a native program makes its peer segment. Elsewhere 64 KiB may come at once, and
    /// only a packet socket is told where to cut them.
    fn gets_whole_segments(&self, native: bool) -> bool {
        self.finish && !(native && self.driver == "veth")
    }

    fn suits_xdp(&self) -> bool {
        !self.is_stacked() && !self.gets_whole_segments(true)
    }

    fn check_unowned(&self) -> Result<(), XdpError> {
        let (name, Some(id)) = (&self.spec.interface, self.interface.xdp_program()) else {
            return Ok(());
        };
        Err(blocked(
            format!("{name} already has an XDP program, id {id}"),
            &format!("stop its owner, or remove it with `ip link set dev {name} xdp off`"),
        ))
    }

    fn kind(&self, native: bool) -> Kind {
        let jumbo = self.spec.mtu as usize + HEADER_LEN + 2 * TAG_LEN > CHUNK - Pool::HEADROOM;
        let multi_buffer = jumbo || self.gets_whole_segments(native);
        Kind { driver: self.driver.clone(), multi_buffer, native }
    }

    /// Attaches the best program that the kernel takes. One that may lose tags could let a
    /// customer's own tag choose the circuit, so it is used only if the operator `insists` on XDP.
    fn attach(&self, map: &SocketMap, kind: &Kind, insists: bool) -> io::Result<OwnedFd> {
        let attach = |variant| map.attach(self.spec.ifindex, self.spec.role, variant);
        let Kind { native, multi_buffer, .. } = *kind;
        let plain = Variant { native, multi_buffer, restores_tags: false };
        if self.driver != "veth" {
            return attach(plain);
        }
        // A program for single buffers would keep the peer's MTU from being raised.
        let roomy = Variant { multi_buffer: true, ..plain };
        if native && let Ok(link) = attach(Variant { restores_tags: true, ..roomy }) {
            return Ok(link);
        }
        if !insists {
            return Err(io::Error::other("XDP would lose VLAN tags that the veth peer offloads"));
        }
        let link = attach(roomy).or_else(|_| attach(plain))?;
        tracing::warn!(
            interface = &*self.spec.interface,
            "VLAN tags that the veth peer offloads are lost: run `ethtool -K PEER txvlan off`"
        );
        Ok(link)
    }

    fn open_packet(&self, workers: u32) -> io::Result<Opened> {
        let offloads = Offloads::turn_off(self.interface.clone(), self.spec.role);
        let offloads = self.or_warn(offloads, "offloads may hide or merge frames");
        let shares = workers.min(self.queues.receive);
        // Without it the engine gets those frames, and counts them as dropped.
        let program = bpf::pop_explicit_null(self.spec.ifindex, self.spec.role);
        let endpoints = (0..workers).map(|worker| {
            let open = || {
                let filter = packet::filter(self.spec.role, program.is_some(), worker, shares);
                packet::Receiver::open(self.spec.ifindex, &filter, self.finish)
            };
            let receiver = (worker < shares).then(open).transpose()?;
            let sender = Sender::Packet(packet::Sender::open(self.spec.ifindex)?);
            Ok(Endpoint::new(Vec::new(), receiver, sender))
        });
        let endpoints = endpoints.collect::<io::Result<_>>()?;
        Ok(Opened { mode: PortMode::AfPacket, endpoints, program, offloads })
    }

    fn into_port(self, opened: Opened) -> io::Result<(Port, Vec<Endpoint>)> {
        let Opened { mode, endpoints, program, offloads } = opened;
        let mut silence = self.silence.clone();
        if self.spec.role == PortRole::Access && silence.is_none() {
            let imposed = Silence::impose(&self.interface).map(Arc::new);
            silence = self.or_warn(imposed, "the host's own stack may speak on this circuit");
        }
        self.interface.listen(self.spec.role)?;
        let Self { interface, driver, queues, finish, .. } = self;
        let info = PortInfo { mode, driver, queues: queues.receive, finishes_offloads: finish };
        let port =
            Port { info, queues, _program: program, _offloads: offloads, silence, interface };
        Ok((port, endpoints))
    }

    /// For a step that a port can work without, as it must without CAP_NET_ADMIN.
    fn or_warn<T>(&self, result: io::Result<T>, consequence: &str) -> Option<T> {
        let interface = &*self.spec.interface;
        result.inspect_err(|error| tracing::warn!(interface, %error, "{consequence}")).ok()
    }
}

fn blocked(cause: String, cure: &str) -> XdpError {
    XdpError::Final(Obstacle::new(cause, cure).into())
}

fn unusable(spec: &PortSpec, error: &io::Error) -> Obstacle {
    let cure = match error.raw_os_error() {
        Some(libc::ENODEV | libc::ENXIO) => "create the interface",
        Some(libc::EMFILE) => "raise the limit on open files (ulimit -n, LimitNOFILE)",
        _ => "check that it is an Ethernet interface, and that softpe has CAP_NET_RAW",
    };
    Obstacle::new(format!("cannot open {}: {error}", spec.interface), cure)
}
