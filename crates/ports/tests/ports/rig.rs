//! Private namespaces, and a worker's side of the ports in them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::os::fd::AsRawFd;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};
use softpe_channel::{DropReason, Id, Io, PortId, PortRole, PortSpec, Traffic};
use softpe_ports::{Doorbell, Endpoint, Frame, OpenError, Opener, Pool, Port, Sockets, probe};

pub const BUFFERS: usize = 8192;
const PATIENCE: Duration = Duration::from_secs(10);

fn unshare() -> bool {
    // SAFETY: it takes no pointer, and moves only this thread.
    unsafe { libc::unshare(libc::CLONE_NEWNET) == 0 }
}

/// Runs `test` once for each of `modes`, each time in a new network namespace.
pub fn isolated(modes: &[Io], test: impl Fn(&mut Rig) + Sync) {
    for &io in modes {
        let run = || {
            if unshare() && probe(io, BUFFERS, 2).is_ok() {
                // Or the kernel's router solicitations would be among the frames.
                let _ = std::fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1");
                println!("with {io:?}");
                return test(&mut Rig::new(io));
            }
            assert!(std::env::var_os("SOFTPE_REQUIRE_ALL").is_none(), "this test needs root");
            eprintln!("skipped: this test needs root");
        };
        thread::scope(|scope| scope.spawn(run).join().unwrap());
    }
}

/// Runs a shell script in this thread's namespace.
pub fn sh(script: &str) -> String {
    let output = Command::new("sh").args(["-ec", script]).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Makes `name` and its peer `name-far`, and waits until both can send.
pub fn veth(name: &str, options: &str, far_options: &str) {
    sh(&format!(
        "ip link add name {name} {options} type veth peer name {name}-far {far_options}
         ip link set dev {name} up; ip link set dev {name}-far up"
    ));
    wait_up(name);
    wait_up(&format!("{name}-far"));
}

pub fn wait_up(name: &str) {
    until(name, || sh(&format!("ip link show dev {name}")).contains("state UP"));
}

pub fn until(what: &str, mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < PATIENCE, "waited in vain for {what}");
        thread::sleep(Duration::from_millis(1));
    }
}

fn link_field(name: &str, field: &str) -> u32 {
    let link = sh(&format!("ip -j link show dev {name}"));
    let value = link.split_once(&format!("\"{field}\":")).unwrap().1;
    value.split(',').next().unwrap().parse().unwrap()
}

pub fn spec(name: &str, role: PortRole) -> PortSpec {
    let (ifindex, mtu) = (link_field(name, "ifindex"), link_field(name, "mtu"));
    PortSpec { interface: name.into(), ifindex, mtu, role, finish_offloads: None }
}

pub fn open(opener: &mut Opener, spec: &PortSpec) -> Result<(Port, Vec<Endpoint>), OpenError> {
    let mut result = Err(OpenError::Busy);
    until("a free queue", || {
        result = opener.open(spec);
        !matches!(result, Err(OpenError::Busy))
    });
    result
}

pub fn id(index: usize) -> PortId {
    PortId::new(index).unwrap()
}

/// A frame of an experimental EtherType, with contents that depend on their place and on `len`.
pub fn frame(len: usize) -> Vec<u8> {
    let header = [2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 0x88, 0xb5];
    header.into_iter().chain((0..).map(|at| ((at + len) % 251) as u8)).take(len).collect()
}

pub fn tagged(frame: &[u8], tpid: u16, tci: u16) -> Vec<u8> {
    [&frame[..12], &tpid.to_be_bytes(), &tci.to_be_bytes(), &frame[12..]].concat()
}

/// A plain packet socket, for the other end of a link.
pub struct Tap(Socket);

impl Tap {
    pub fn on(name: &str) -> Self {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None).unwrap();
        // SAFETY: zeros are a valid `sockaddr_ll`, and the length is that of one.
        let bound = unsafe {
            let mut address: libc::sockaddr_ll = std::mem::zeroed();
            address.sll_family = libc::AF_PACKET as u16;
            address.sll_protocol = (libc::ETH_P_ALL as u16).to_be();
            address.sll_ifindex = link_field(name, "ifindex") as i32;
            libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as _)
        };
        assert_eq!(bound, 0);
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    pub fn send(&self, frame: &[u8]) {
        self.0.send(frame).unwrap();
    }

    pub fn next(&self) -> Vec<u8> {
        let mut frame = vec![0; 10_000];
        let len = (&self.0).read(&mut frame).unwrap();
        frame[..len].to_vec()
    }
}

/// The kernel's stack in a namespace of its own, as 192.0.2.N and 2001:db8::N.
pub struct Host(File);

impl Host {
    pub fn new(interface: &str, number: u8) -> Self {
        let namespace = thread::spawn(|| unshare().then(|| File::open("/proc/thread-self/ns/net")));
        let host = Self(namespace.join().unwrap().unwrap().unwrap());
        let path = format!("/proc/{}/fd/{}", std::process::id(), host.0.as_raw_fd());
        sh(&format!("ip link set dev {interface} netns {path}"));
        host.run(|| {
            sh(&format!(
                "ip link set dev {interface} up
                 ip address add 192.0.2.{number}/24 dev {interface}
                 ip address add 2001:db8::{number}/64 dev {interface} nodad"
            ));
            wait_up(interface);
        });
        host
    }

    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            // SAFETY: it takes no pointer, and moves only this thread.
            assert_eq!(unsafe { libc::setns(self.0.as_raw_fd(), libc::CLONE_NEWNET) }, 0);
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }
}

/// One worker, and the opener of its ports.
pub struct Rig {
    pub io: Io,
    pub pool: Pool,
    pub opener: Opener,
    pub bell: Doorbell,
    pub sockets: Sockets,
    pub drops: Drops,
}

#[derive(Debug, Default)]
pub struct Drops(pub BTreeMap<DropReason, u64>);

impl Drops {
    fn counter(&mut self) -> impl FnMut(PortId, DropReason, u64) {
        |_, reason, count| *self.0.entry(reason).or_default() += count
    }

    pub fn of(&self, reason: DropReason) -> u64 {
        self.0.get(&reason).copied().unwrap_or(0)
    }
}

impl Rig {
    pub fn new(io: Io) -> Self {
        let (pool, bell) = (Pool::new(BUFFERS).unwrap(), Doorbell::new().unwrap());
        let (opener, sockets) = (Opener::new(io, false, &[&pool]), Sockets::new(bell.clone()));
        Self { io, pool, opener, bell, sockets: sockets.unwrap(), drops: Drops::default() }
    }

    pub fn open(&mut self, port: usize, spec: &PortSpec) -> Port {
        let (opened, mut endpoints) = open(&mut self.opener, spec).unwrap();
        self.sockets.attach(id(port), endpoints.remove(0), &mut self.pool);
        opened
    }

    pub fn access(&mut self, port: usize, name: &str) -> Port {
        self.open(port, &spec(name, PortRole::Access))
    }

    pub fn close(&mut self, port: usize) {
        self.sockets.detach(id(port), &mut self.pool).unwrap();
    }

    pub fn tend(&mut self) -> bool {
        self.sockets.tend(&mut self.pool, &mut self.drops.counter())
    }

    fn take(&mut self, port: usize) -> Vec<Frame> {
        let mut frames = Vec::new();
        self.sockets.receive(id(port), &mut self.pool, &mut frames, &mut self.drops.counter());
        self.tend();
        frames
    }

    /// The frames that are there now.
    pub fn poll(&mut self, port: usize) -> Vec<Vec<u8>> {
        let frames = self.take(port);
        frames.iter().for_each(|frame| self.pool.give(frame.at));
        frames.iter().map(|frame| self.pool.bytes()[frame.range()].to_vec()).collect()
    }

    pub fn receive(&mut self, port: usize, count: usize) -> Vec<Vec<u8>> {
        let mut frames = Vec::new();
        until("frames", || {
            frames.extend(self.poll(port));
            frames.len() >= count
        });
        frames
    }

    /// Sends each frame from 30 bytes before the usual start, as after pushing labels.
    pub fn send(&mut self, port: usize, frames: &[Vec<u8>]) -> Traffic {
        let place = |bytes: &Vec<u8>| {
            let mut frame = self.pool.take(bytes.len()).unwrap();
            frame.at -= 30;
            self.pool.bytes_mut()[frame.range()].copy_from_slice(bytes);
            frame
        };
        let frames: Vec<_> = frames.iter().map(place).collect();
        self.sockets.send(id(port), &mut self.pool, &frames, &mut self.drops.counter())
    }

    /// Joins ports 0 and 1 while `work` runs.
    pub fn bridge(&mut self, work: impl FnOnce() + Send) {
        thread::scope(|scope| {
            let work = scope.spawn(work);
            while !work.is_finished() {
                for (from, to) in [(0, 1), (1, 0)] {
                    let frames = self.take(from);
                    self.sockets.send(id(to), &mut self.pool, &frames, &mut self.drops.counter());
                }
                self.sockets.sleep(Duration::from_millis(10));
            }
        });
    }

    /// Closes every port, and waits for every buffer to come back.
    pub fn assert_no_leak(&mut self) {
        self.sockets.ports().to_vec().iter().for_each(|port| self.close(port.index()));
        until("the buffers", || !self.tend() && self.pool.available() == BUFFERS + BUFFERS / 32);
    }
}
