//! A forwarder on the `afxdp` crate that looks nothing up: what the kernel alone costs.
//!
//! The crate cannot move a frame's start, so each copy is built in a buffer of its own.

use std::convert::Infallible;
use std::sync::Arc;

use afxdp::PENDING_LEN;
use afxdp::buf::Buf;
use afxdp::buf_mmap::BufMmap;
use afxdp::mmap_area::{MmapArea, MmapAreaOptions};
use afxdp::socket::{Socket, SocketOptions};
use afxdp::umem::Umem;
use anyhow::{Result, anyhow};
use arraydeque::{ArrayDeque, Wrapping};

use super::case::{ACCESS, CORE, Case};

const RING: usize = 2048;
const BUFFER_LEN: usize = 2048;
const RECEIVE_BATCH: usize = 64;
/// The kernel sends no more in one call, and the crate hides the socket on which to raise that.
const SEND_BATCH: usize = 32;

type Queue<'a> = ArrayDeque<[BufMmap<'a, ()>; PENDING_LEN], Wrapping>;

/// Forwards until the process is killed.
pub fn forward(case: Case, cpu: usize) -> Result<Infallible> {
    softpe_ports::pin_to(cpu)?;
    let (area, mut to_fill) = MmapArea::new(2 * RING, BUFFER_LEN, MmapAreaOptions::default())
        .map_err(|_| anyhow!("no memory for packet buffers"))?;
    let mut spare = Vec::with_capacity(2 * RING);
    spare.extend(to_fill.drain(RING..));
    let (from, to) = if case == Case::Tree { (CORE, ACCESS) } else { (ACCESS, CORE) };
    let (ring, options) = (RING as u32, SocketOptions::default());
    // A second socket on one UMEM fails, so each has its own over the same memory.
    let (umem, _completions, mut fill) = Umem::new(Arc::clone(&area), ring, ring)?;
    let (_socket, mut rx, _tx) = Socket::new(umem, from, 0, ring, ring, options)?;
    let (umem, mut completions, _fill) = Umem::new(area, ring, ring)?;
    let (_socket, _rx, mut tx) = Socket::new(umem, to, 0, ring, ring, options)?;

    let (strip, headers) = (case.header_in().len(), case.headers_out());
    let (mut received, mut built) = (Box::new(Queue::new()), Box::new(Queue::new()));
    let mut flush = |built: &mut Queue, spare: &mut Vec<BufMmap<()>>| {
        tx.try_send(built, SEND_BATCH).map_err(|_| anyhow!("cannot send"))?;
        anyhow::Ok(completions.service(spare, RING)?)
    };
    loop {
        fill.fill(&mut to_fill, RING)?;
        rx.try_recv(&mut received, RECEIVE_BATCH, ()).map_err(|_| anyhow!("cannot receive"))?;
        while let Some(frame) = received.pop_front() {
            let payload = frame.get_data().get(strip..frame.get_len().into()).unwrap_or_default();
            for header in &headers {
                let Some(mut copy) = spare.pop() else { break };
                let len = header.len() + payload.len();
                copy.get_data_mut()[..header.len()].copy_from_slice(header);
                copy.get_data_mut()[header.len()..len].copy_from_slice(payload);
                copy.set_len(len as u16);
                built.push_back(copy);
            }
            to_fill.push(frame);
            if built.len() >= SEND_BATCH {
                flush(&mut built, &mut spare)?;
            }
        }
        if !built.is_empty() || spare.len() < RING {
            flush(&mut built, &mut spare)?;
        }
    }
}
