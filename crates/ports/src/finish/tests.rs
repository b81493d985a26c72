use etherparse::{IpHeaders, Ipv4Header, PacketBuilder, VlanId};

use super::*;

const KINDS: [(bool, u8); 4] = [(false, TCP), (false, UDP), (true, TCP), (true, UDP)];
const SIZE: usize = 1001;

/// Segment `index` of a tagged packet, as etherparse builds it. Both counters wrap round.
fn build((v6, protocol): (bool, u8), index: u16, last: bool, payload: &[u8]) -> Vec<u8> {
    let link = PacketBuilder::ethernet2([2; 6], [4; 6]).single_vlan(VlanId::try_new(7).unwrap());
    let mut v4 = Ipv4Header::new(0, 9, protocol.into(), [192, 0, 2, 1], [192, 0, 2, 2]).unwrap();
    v4.identification = index.wrapping_sub(2);
    let address = |host: u128| (0x2001_0db8 << 96 | host).to_be_bytes();
    let ip = match v6 {
        true => link.ipv6(address(1), address(2), 9),
        false => link.ip(IpHeaders::Ipv4(v4, Default::default())),
    };
    let mut frame = Vec::new();
    if protocol == UDP {
        ip.udp(1, 2).write(&mut frame, payload).unwrap();
    } else {
        let tcp = ip.tcp(1, 2, (u32::from(index) * SIZE as u32).wrapping_sub(2000), 3).ack(4);
        let tcp = if index == 0 { tcp.cwr() } else { tcp };
        if last { tcp.psh().fin() } else { tcp }.write(&mut frame, payload).unwrap();
    }
    frame
}

/// As a sender with offloads leaves it.
fn unfinished(kind: (bool, u8), payload: &[u8]) -> Vec<u8> {
    let mut frame = build(kind, 0, true, payload);
    let ip = Header::of(&frame).unwrap();
    let sum = pseudo_header(&ip, ip.end - ip.transport);
    put(&mut frame, ip.transport + checksum_field(ip.protocol), sum);
    frame
}

fn deliver(pool: &mut Pool, frame: &[u8], work: Work) -> (Vec<Vec<u8>>, Vec<DropReason>) {
    let (mut frames, mut drops) = (Vec::new(), Vec::new());
    let dropped = |reason, _| drops.push(reason);
    Inbox { pool, frames: &mut frames, dropped }.copy(&mut frame.to_vec(), work);
    frames.iter().for_each(|frame| pool.give(frame.at));
    (frames.iter().map(|frame| pool.bytes()[frame.range()].to_vec()).collect(), drops)
}

#[test]
fn checksums_are_finished_and_others_are_left_alone() {
    // One of these payloads sums to zero, which UDP must write as all ones.
    for (kind, word) in KINDS.iter().flat_map(|kind| (0..=u16::MAX).map(move |word| (*kind, word)))
    {
        let payload = [word as u8, (word >> 8) as u8, 1];
        let mut frame = [unfinished(kind, &payload), vec![0xee; 5]].concat();
        assert!(Work::guess(&frame, 1500).in_place(&mut frame));
        assert_eq!(frame, [build(kind, 0, true, &payload), vec![0xee; 5]].concat());
    }
    for kind in KINDS {
        let mut corrupt = build(kind, 0, true, &[1; 3000]);
        corrupt[2000] = 2;
        assert_eq!(Work::guess(&corrupt, 1500), Work::Nothing);
    }
}

#[test]
fn segments_are_what_etherparse_builds() {
    let (mut pool, mut random) = (Pool::new(128).unwrap(), fastrand::Rng::with_seed(1));
    for (kind, len) in KINDS.iter().flat_map(|kind| [1002, 2002, 65_000].map(|len| (*kind, len))) {
        let payload: Vec<_> = (0..len).map(|_| random.u8(..)).collect();
        let (whole, work) =
            (unfinished(kind, &payload), Work::Segment { protocol: kind.1, size: SIZE });
        let segment = |(index, piece)| build(kind, index as u16, (index + 1) * SIZE >= len, piece);
        let segments: Vec<_> = payload.chunks(SIZE).enumerate().map(segment).collect();
        let guessed = if kind.1 == TCP { work } else { Work::Impossible };
        assert_eq!(Work::guess(&whole, segments[0].len() - 18), guessed);
        assert_eq!(deliver(&mut pool, &whole, work), (segments, vec![]));
    }
}

#[test]
fn what_cannot_be_done_is_counted() {
    let (mut pool, frame) = (Pool::new(2).unwrap(), unfinished((false, TCP), &[0; 12_000]));
    let cases = [
        (Work::Segment { protocol: TCP, size: 0 }, DropReason::BadOffload),
        (Work::Segment { protocol: UDP, size: SIZE }, DropReason::BadOffload),
        (Work::Checksum { start: 50, field: 9, end: 60 }, DropReason::BadOffload),
        (Work::Nothing, DropReason::RxTooLong),
    ];
    for (work, reason) in cases {
        assert_eq!(deliver(&mut pool, &frame, work), (vec![], vec![reason]));
    }
    let (frames, drops) = deliver(&mut pool, &frame, Work::Segment { protocol: TCP, size: 1000 });
    assert_eq!((frames.len(), drops), (2, vec![DropReason::NoBuffer; 10]));
}

#[test]
fn a_damaged_frame_is_delivered_or_counted() {
    let (mut pool, mut random) = (Pool::new(256).unwrap(), fastrand::Rng::with_seed(2));
    for _ in 0..50_000 {
        let mut frame = unfinished(KINDS[random.usize(..4)], &vec![0; random.usize(..100)]);
        for _ in 0..random.u8(..4) {
            let at = random.usize(12..frame.len());
            frame[at] = random.u8(..) >> random.u8(..8);
        }
        frame.truncate(random.usize(..4 * frame.len()));
        let mut virtio = [(); 10].map(|()| random.u8(..) >> random.u8(..8));
        (virtio[1], virtio[5], virtio[7], virtio[9]) = (random.u8(..7), 0, 0, 0);
        for work in
            [Work::guess(&frame, random.usize(..150)), Work::from_virtio(virtio, 4, frame.len())]
        {
            let (frames, drops) = deliver(&mut pool, &frame, work);
            assert!(frames.is_empty() != drops.is_empty());
        }
    }
}
