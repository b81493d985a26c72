//! A worker's packet buffers: one region, which every one of its ports uses as its UMEM.

use std::io;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;

use crate::Pages;

/// The size of a buffer.
pub(crate) const CHUNK: usize = 2048;
/// A jumbo buffer is this many chunks in a row, so that the engine sees every frame in one piece.
const JUMBO_CHUNKS: usize = 5;

/// A frame in a [`Pool`]. Whoever holds it owns the buffer that it lies in.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Frame {
    pub at: u32,
    pub len: u32,
}

impl Frame {
    #[inline(always)]
    pub fn range(self) -> Range<usize> {
        self.at as usize..self.at as usize + self.len as usize
    }
}

pub struct Pool {
    /// Shared only to keep the mapping alive for as long as a socket has it registered.
    region: Arc<Pages<u8>>,
    start: NonNull<u8>,
    size: usize,
    /// Jumbo buffers lie from here on.
    jumbo_start: u32,
    free: Vec<u32>,
    free_jumbo: Vec<u32>,
}

// SAFETY: `start` points into `region`, which no other thread reads or writes.
unsafe impl Send for Pool {}

impl Pool {
    /// The room in front of every frame that is received or taken: the kernel's XDP headroom.
    pub const HEADROOM: usize = 256;
    /// The longest frame, headers included.
    pub const MAX_FRAME: usize = JUMBO_CHUNKS * CHUNK - 2 * Self::HEADROOM;

    /// A pool of `buffers` ordinary buffers, and a jumbo one for every 32 of them.
    pub fn new(buffers: usize) -> io::Result<Self> {
        let (jumbo_start, jumbo) = (buffers * CHUNK, JUMBO_CHUNKS * CHUNK);
        let size = Self::size_for(buffers);
        u32::try_from(size).map_err(|_| io::ErrorKind::OutOfMemory)?;
        let region = Arc::new(Pages::dense(size)?);
        let starts = |first: usize, count: usize, step: usize| {
            (0..count).rev().map(|index| (first + index * step) as u32).collect()
        };
        Ok(Self {
            start: region.start(),
            region,
            size,
            jumbo_start: jumbo_start as u32,
            free: starts(0, buffers, CHUNK),
            free_jumbo: starts(jumbo_start, buffers / 32, jumbo),
        })
    }

    /// The bytes that a pool of `buffers` takes.
    pub(crate) fn size_for(buffers: usize) -> usize {
        ((buffers + buffers / 32 * JUMBO_CHUNKS) * CHUNK).next_multiple_of(1 << 16)
    }

    /// A buffer for a frame of `len` bytes. It holds whatever was last in it.
    #[inline(always)]
    pub fn take(&mut self, len: usize) -> Option<Frame> {
        let buffer = match len {
            _ if len <= CHUNK - Self::HEADROOM => self.free.pop()?,
            _ if len <= Self::MAX_FRAME => self.free_jumbo.pop()?,
            _ => return None,
        };
        Some(Frame { at: buffer + Self::HEADROOM as u32, len: len as u32 })
    }

    /// Frees the buffer that offset `at` lies in.
    #[inline(always)]
    pub fn give(&mut self, at: u32) {
        match at.checked_sub(self.jumbo_start) {
            None => self.free.push(at - at % CHUNK as u32),
            Some(offset) => self.free_jumbo.push(at - offset % (JUMBO_CHUNKS * CHUNK) as u32),
        }
    }

    pub fn available(&self) -> usize {
        self.free.len() + self.free_jumbo.len()
    }

    /// How many ordinary buffers there are, free or not.
    pub(crate) fn buffers(&self) -> usize {
        self.jumbo_start as usize / CHUNK
    }

    #[inline(always)]
    pub(crate) fn is_jumbo(&self, at: u32) -> bool {
        at >= self.jumbo_start
    }

    pub(crate) fn region(&self) -> Arc<Pages<u8>> {
        self.region.clone()
    }

    /// The whole region. Buffers that are on a ring are the kernel's, and must be left alone.
    #[inline(always)]
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: `region` is alive and `size` long, and this thread alone refers to it.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.size) }
    }

    #[inline(always)]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`, and `self` is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.size) }
    }
}
