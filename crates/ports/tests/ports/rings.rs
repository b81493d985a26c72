//! Buffers, queues and sleep.

use std::time::{Duration, Instant};

use softpe_channel::{DropReason, Io, PortRole};
use softpe_ports::{Opener, allowed_cpus, pin_to};

use crate::BOTH;
use crate::rig::*;

#[test]
fn a_burst_is_received_or_counted_to_the_last_frame() {
    isolated(BOTH, |rig| {
        veth("ac", "", "");
        let (_port, far, mut received) = (rig.access(0, "ac"), Tap::on("ac-far"), 0);
        (0..20_000).for_each(|_| far.send(&frame(60)));
        until("every frame", || {
            let batch = rig.poll(0).len();
            assert!(batch <= 256);
            received += batch as u64;
            received + rig.drops.of(DropReason::RxOverrun) == 20_000
        });
        assert!((500..20_000).contains(&received), "{received}");
        assert_eq!(rig.send(0, &vec![frame(60); 3000]).frames, 3000);
        assert!(sh("ip -j -s link show dev ac-far").contains("\"packets\":3000,"));
        rig.assert_no_leak();
    });
}

/// From here on this thread can share a UMEM, but register none.
fn forbid_locking_memory() {
    const CAP_IPC_LOCK: u32 = 14;
    let (mut header, mut sets) = ([0x2008_0522_u32, 0], [0u32; 6]);
    let limit = libc::rlimit { rlim_cur: 1 << 20, rlim_max: 1 << 20 };
    // SAFETY: version 3 of these calls takes a header of two words and two sets of three.
    unsafe {
        libc::syscall(libc::SYS_capget, header.as_mut_ptr(), sets.as_mut_ptr());
        sets[0] &= !(1 << CAP_IPC_LOCK);
        assert_eq!(libc::syscall(libc::SYS_capset, header.as_mut_ptr(), sets.as_ptr()), 0);
        libc::setrlimit(libc::RLIMIT_MEMLOCK, &limit);
    }
}

#[test]
fn sixty_ports_share_a_pool_and_outlive_the_first() {
    isolated(&[Io::AfXdp], |rig| {
        let names: Vec<_> = (0..60).map(|port| format!("p{port}")).collect();
        let open = |(port, name): (usize, &String)| {
            veth(name, "", "");
            let spec = spec(
                name,
                PortRole::Core { mac: "02:00:00:00:00:01".parse().unwrap(), vlan: None },
            );
            let opened = rig.open(port, &spec);
            match port {
                0 => forbid_locking_memory(),
                1 => rig.close(0),
                // A socket that has lost its interface can no longer share its memory.
                2 => drop(sh("ip link delete dev p1")),
                _ => {}
            }
            opened
        };
        let ports: Vec<_> = names.iter().enumerate().map(open).collect();
        assert!(ports[1].is_stale() && !ports[2].is_stale());
        assert!(rig.pool.available() >= BUFFERS / 8, "{}", rig.pool.available());
        let mut mpls = frame(60);
        mpls[13] = 0x47;
        for port in [2, 30, 59] {
            let far = Tap::on(&format!("p{port}-far"));
            (0..30).for_each(|_| far.send(&mpls));
            assert_eq!(rig.receive(port, 30), vec![mpls.clone(); 30]);
        }
        rig.assert_no_leak();
    });
}

#[test]
fn a_port_reopens_at_once_in_the_same_mode() {
    isolated(BOTH, |rig| {
        veth("ac", "", "");
        let far = Tap::on("ac-far");
        let modes = [(); 5].map(|()| {
            let port = rig.access(0, "ac");
            far.send(&frame(60));
            assert_eq!(rig.receive(0, 1), [frame(60)]);
            far.send(&frame(61));
            rig.close(0);
            port.info().mode
        });
        assert_eq!(modes, [modes[0]; 5]);
        assert_eq!(rig.send(0, &[frame(60)]).frames, 0);
        assert_eq!(rig.drops.of(DropReason::PortClosed), 1);
        rig.assert_no_leak();
    });
}

#[test]
fn a_stalled_port_holds_few_buffers_and_is_not_spun_for() {
    isolated(&[Io::AfXdp], |rig| {
        ["slow", "sink", "fine"].iter().for_each(|name| veth(name, "", ""));
        // A frame completes only when it leaves this queue.
        sh("ip link add name br type bridge mcast_snooping 0; ip link set dev br up
            ip link set dev slow-far master br; ip link set dev sink master br
            tc qdisc add dev sink root tbf rate 8bit burst 1600 limit 10000000");
        let _ports = [rig.access(0, "slow"), rig.access(1, "fine")];
        let (before, batch) = (rig.pool.available(), vec![frame(60); 250]);
        let accepted: u64 = (0..40).map(|_| rig.send(0, &batch).frames).sum();
        assert_eq!(accepted + rig.drops.of(DropReason::TxFull), 10_000);
        assert!((1..BUFFERS / 8).contains(&(before - rig.pool.available())));
        until("the worker to give up", || !rig.tend());
        assert_eq!(rig.send(1, &batch).frames, 250);
        rig.assert_no_leak();
    });
}

#[test]
fn a_port_that_is_down_opens_sleeps_and_keeps_no_frame() {
    isolated(BOTH, |rig| {
        veth("ac", "", "");
        sh("ip link set dev ac down");
        let (_port, far) = (rig.access(0, "ac"), Tap::on("ac-far"));
        rig.sockets.sleep(Duration::ZERO);
        let (start, nap) = (Instant::now(), Duration::from_millis(20));
        rig.sockets.sleep(nap);
        assert!(start.elapsed() >= nap);
        assert_eq!(rig.send(0, &[frame(61), frame(62)]), Default::default());
        assert_eq!(rig.drops.of(DropReason::TxError), 2);

        sh("ip link set dev ac up");
        ["ac", "ac-far"].into_iter().for_each(wait_up);
        rig.send(0, &[frame(60)]);
        assert_eq!(far.next(), frame(60));
        let (start, long) = (Instant::now(), Duration::from_secs(20));
        rig.bell.ring();
        rig.sockets.sleep(long);
        far.send(&frame(60));
        rig.sockets.sleep(long);
        assert!(start.elapsed() < long);
        assert_eq!(rig.receive(0, 1), [frame(60)]);

        sh("ip link set dev ac-far down");
        rig.send(0, &vec![frame(60); 100]);
        assert_eq!(rig.drops.of(DropReason::TxError), 102);
        rig.assert_no_leak();
    });
}

#[test]
fn every_queue_is_served_once_and_every_worker_can_send() {
    isolated(BOTH, |rig| {
        let mut other = Rig::new(rig.io);
        let mut opener = Opener::new(rig.io, false, &[&rig.pool, &other.pool]);
        for (port, queues) in [(0, 3), (1, 1)] {
            let (name, options) = (format!("p{port}"), "numrxqueues 4 numtxqueues 4");
            veth(&name, options, options);
            let resize = |to| {
                sh(&format!(
                    "ethtool -L {name} rx {to} tx {to}; ethtool -L {name}-far rx {to} tx {to}"
                ))
            };
            resize(queues);
            let (opened, endpoints) = open(&mut opener, &spec(&name, PortRole::Access)).unwrap();
            assert_eq!(opened.info().queues, queues);
            let far = Tap::on(&format!("{name}-far"));
            for (worker, endpoint) in [&mut *rig, &mut other].into_iter().zip(endpoints) {
                worker.sockets.attach(id(port), endpoint, &mut worker.pool);
                worker.send(port, &[frame(60)]);
                assert_eq!(far.next(), frame(60));
            }
            for flow in 0..100 {
                let builder = etherparse::PacketBuilder::ethernet2([2; 6], [4; 6]);
                let (builder, mut frame) =
                    (builder.ipv4([192, 0, 2, 1], [192, 0, 2, 2], 9), vec![]);
                builder.udp(flow, 9).write(&mut frame, &[]).unwrap();
                far.send(&frame);
            }
            let (mut first, mut second) = (0, 0);
            until("every flow", || {
                (first, second) = (first + rig.poll(port).len(), second + other.poll(port).len());
                first + second >= 100
            });
            assert_eq!((first + second, first > 0, second > 0), (100, true, queues > 1));
            assert!(!opened.is_stale());
            resize(4);
            assert!(opened.is_stale());
        }
    });
}

#[test]
fn a_pinned_thread_has_one_processor() {
    let last = *allowed_cpus().unwrap().last().unwrap();
    let pinned = std::thread::spawn(move || pin_to(last).and_then(|()| allowed_cpus()));
    assert_eq!(pinned.join().unwrap().unwrap(), [last]);
    assert!(pin_to(usize::MAX).is_err());
}
