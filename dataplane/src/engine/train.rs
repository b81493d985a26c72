//! The shortest cut: frames in a row that all get the verdict of the first.
//!
//! A frame joins the train if it comes with the same bytes in front as the first, its source is
//! known where the first's is, and it is for the same member. Then all leave together.

use arrayvec::ArrayVec;
use softpe_channel::{Traffic, Untag, VsiId};
use softpe_ports::Frame;
use softpe_wire::array_at;
use softpe_wire::ethernet::HEADER_LEN;

use super::classify::address_at;
use super::usual::{Head, Route, require, window};
use super::{Pass, View, pull, push};
use crate::mac::{Key, Lookup, MacTable, Owner, Probe, Slot};
use crate::tables::Exit;

/// Fewer frames than this are not worth a train.
pub(super) const SHORTEST: usize = 8;
/// One wagon's addresses are looked up while the next one's come from memory.
const WAGON: usize = 16;

/// A source and a destination for each frame.
type Wagon<'a> = [[Probe<'a>; 2]; WAGON];

/// An address that its home bucket had no room for. Its lookup waits until the end of the train,
/// by which time the next bucket has come from memory.
struct Straggler<'a> {
    frame: usize,
    probe: Probe<'a>,
    is_source: bool,
}

type Stragglers<'a> = ArrayVec<Straggler<'a>, 64>;

/// What a frame must be like to join.
struct Ticket {
    /// Where the customer's frame starts, and the first and last 16 bytes before it.
    at: usize,
    front: [u128; 2],
    longest: u32,
    vsi: VsiId,
    from: Owner,
    to: Owner,
    second: u16,
}

impl<'a, const TRACE: bool> Pass<'a, TRACE> {
    /// Forwards the train at the start of `frames`, and says how long it was.
    #[inline(never)]
    pub(super) fn train(
        &mut self,
        frames: &[Frame],
        route: impl Fn(&View<'a>, &Head) -> Option<Route<'a>>,
    ) -> Option<usize> {
        let (view, bytes, first) = (&self.view, self.pool.bytes_mut(), *frames.first()?);
        let head = window(bytes, first.at as usize)?;
        let route = route(view, head).filter(|route| route.entry.untag == Untag::Nothing)?;
        let mut job = view.blank_job();
        view.enter(first, head, route, &mut job)?;
        let to = view.sole_receiver(&job, self.second).filter(|to| to.tag.is_none())?;
        let (at, exit) = (route.at, &to.exit);
        let longest = (u32::from(job.vsi.policy.mtu) + HEADER_LEN as u32)
            .min(exit.max_len.saturating_sub(exit.header_len.into()));
        let (vsi, from, second) = (job.vsi_id, job.from.owner, self.second);
        let front = front(head, at);
        let ticket = Ticket { at, front, longest, vsi, from, to: to.owner, second };
        let macs = &self.shared.macs;
        let length = match job.destination.key.is_group() {
            true => ticket.length::<true>(macs, bytes, frames, job.source),
            false => ticket.length::<false>(macs, bytes, frames, job.source),
        };

        let frames = &frames[..length];
        let payloads = frames.iter().map(|frame| pull(*frame, at));
        if exit.header_len != 0 {
            let header = exit.header;
            for payload in payloads.clone() {
                let room = window(bytes, (payload.at - Exit::MAX_HEADER as u32) as usize);
                *room.expect("the frame has headroom") = header;
            }
        }
        let header_len = exit.header_len.into();
        self.outbox.extend(exit.port, payloads.map(|payload| push(payload, header_len)));
        let bytes = frames.iter().map(|frame| u64::from(frame.len)).sum();
        let traffic = Traffic { frames: length as u64, bytes };
        route.meters().for_each(|meter| view.meters.add(meter, traffic));
        view.meters.add(to.meter, Traffic { bytes: bytes - (length * at) as u64, ..traffic });
        Some(length)
    }
}

impl Ticket {
    /// How many of `frames` join. With `FLOOD` they are for a group, and `to` is the only receiver.
    fn length<'a, const FLOOD: bool>(
        &self,
        macs: &'a MacTable,
        bytes: &[u8],
        frames: &[Frame],
        blank: Probe<'a>,
    ) -> usize {
        let mut wagons = [[[blank; 2]; WAGON]; 2];
        let [mut this, mut next] = wagons.each_mut();
        let (mut length, mut aboard) = (0, self.board::<FLOOD>(macs, bytes, frames, this));
        let mut stragglers = Stragglers::new();
        loop {
            let later = if aboard == WAGON { &frames[length + WAGON..] } else { &[] };
            let boarded = self.board::<FLOOD>(macs, bytes, later, next);
            let valid =
                self.inspect::<FLOOD>(macs.view(), &this[..aboard], length, &mut stragglers);
            length += valid;
            if valid < WAGON {
                break;
            }
            (this, next, aboard) = (next, this, boarded);
        }
        let fails = |late: &&Straggler| {
            !macs.find(late.probe).is_some_and(|slot| self.accepts(slot, late.is_source))
        };
        stragglers.iter().find(fails).map_or(length, |late| late.frame)
    }

    /// Checks what needs no lookup and hashes the addresses, up to the first frame that differs.
    #[inline(never)]
    fn board<'a, const FLOOD: bool>(
        &self,
        macs: &'a MacTable,
        bytes: &[u8],
        frames: &[Frame],
        wagon: &mut Wagon<'a>,
    ) -> usize {
        let (macs, at) = (macs.view(), self.at % Route::LONGEST);
        let board = |frame: &Frame, [source, destination]: &mut [Probe<'a>; 2]| {
            let head: &Head = bytes.get(frame.at as usize..)?.first_chunk()?;
            require(
                (HEADER_LEN as u32..=self.longest).contains(&frame.len.wrapping_sub(at as u32)),
            )?;
            require(at == 0 || front(head, at) == self.front)?;
            *source = macs.probe(Key::new(self.vsi, address_at(head, at + 6)));
            source.prefetch();
            let key = Key::new(self.vsi, address_at(head, at));
            if FLOOD {
                return require(key.is_group() && !key.mac().is_bridge_reserved());
            }
            *destination = macs.probe(key);
            destination.prefetch();
            Some(())
        };
        let mut seats = frames.iter().zip(wagon);
        seats
            .position(|(frame, seat)| board(frame, seat).is_none())
            .unwrap_or(frames.len().min(WAGON))
    }

    /// Looks the addresses up, as far as the first frame that differs. A source that is known is
    /// a valid one, and a destination that is known is no group.
    #[inline(never)]
    fn inspect<'a, const FLOOD: bool>(
        &self,
        macs: Lookup<'a>,
        seats: &[[Probe<'a>; 2]],
        first: usize,
        stragglers: &mut Stragglers<'a>,
    ) -> usize {
        for (seat, &[source, destination]) in seats.iter().enumerate() {
            let late = |probe, is_source| Straggler { frame: first + seat, probe, is_source };
            let passes = self.passes(macs, late(source, true), stragglers)
                && (FLOOD || self.passes(macs, late(destination, false), stragglers));
            if !passes {
                return seat;
            }
        }
        seats.len()
    }

    #[inline(always)]
    fn passes<'a>(
        &self,
        macs: Lookup<'a>,
        address: Straggler<'a>,
        stragglers: &mut Stragglers<'a>,
    ) -> bool {
        match macs.find_at_home(address.probe) {
            Some(slot) => self.accepts(slot, address.is_source),
            None => {
                macs.prefetch_beyond_home(address.probe) && stragglers.try_push(address).is_ok()
            }
        }
    }

    #[inline(always)]
    fn accepts(&self, slot: Slot<'_>, is_source: bool) -> bool {
        let accepted = slot.owner == if is_source { self.from } else { self.to };
        if accepted && is_source {
            slot.refresh(self.second);
        }
        accepted
    }
}

/// All of the `at` bytes that come first, which are 16 to 32.
#[inline(always)]
fn front(head: &Head, at: usize) -> [u128; 2] {
    let block = |at| array_at(head, at).map_or(0, u128::from_ne_bytes);
    [block(0), block(at.wrapping_sub(16) % Route::LONGEST)]
}
