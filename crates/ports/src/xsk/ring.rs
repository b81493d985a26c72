//! A ring in memory that is shared with the kernel: one side produces and the other consumes.

use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{io, ptr};

/// `struct xdp_ring_offset`: where the producer, consumer, entries and flags are in the mapping.
pub type Layout = [u64; 4];

const PRODUCER: usize = 0;
const CONSUMER: usize = 1;
const ENTRIES: usize = 2;
const FLAGS: usize = 3;

/// We either `push` and `submit`, or `pop` and `release`. A producer keeps count of what it has
/// outstanding, so it never asks whether there is room.
pub struct Ring<T> {
    mapping: (*mut libc::c_void, usize),
    layout: Layout,
    entries: *mut T,
    mask: u32,
    /// The next entry that we write or read.
    next: u32,
}

// SAFETY: it owns its mapping.
unsafe impl<T: Send> Send for Ring<T> {}

impl<T: Copy> Ring<T> {
    /// `size` is the power of two that the ring was made with, and `page` tells which ring it is.
    pub fn map(socket: &impl AsRawFd, page: u64, layout: Layout, size: u32) -> io::Result<Self> {
        let len = layout[ENTRIES] as usize + size as usize * size_of::<T>();
        let (access, flags) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_POPULATE);
        // SAFETY: a new mapping touches no memory in use.
        let base = unsafe {
            libc::mmap64(ptr::null_mut(), len, access, flags, socket.as_raw_fd(), page as _)
        };
        if base == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let entries = base.wrapping_byte_add(layout[ENTRIES] as usize).cast();
        Ok(Self { mapping: (base, len), layout, entries, mask: size - 1, next: 0 })
    }

    #[inline(always)]
    fn word(&self, which: usize) -> &AtomicU32 {
        // SAFETY: the kernel says that an aligned word is there, and uses it atomically too.
        unsafe { &*self.mapping.0.byte_add(self.layout[which] as usize).cast() }
    }

    #[inline(always)]
    fn advance(&mut self) -> *mut T {
        let entry = self.entries.wrapping_add((self.next & self.mask) as usize);
        self.next = self.next.wrapping_add(1);
        entry
    }

    #[inline(always)]
    pub fn needs_wakeup(&self) -> bool {
        self.word(FLAGS).load(Ordering::Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }

    #[inline(always)]
    pub fn push(&mut self, entry: T) {
        // SAFETY: the mask keeps it in the ring.
        unsafe { self.advance().write(entry) };
    }

    #[inline(always)]
    pub fn submit(&self) {
        self.word(PRODUCER).store(self.next, Ordering::Release);
    }

    /// How many entries that we pushed the kernel has yet to take.
    #[inline(always)]
    pub fn untaken(&self) -> u32 {
        self.next.wrapping_sub(self.word(CONSUMER).load(Ordering::Acquire))
    }

    /// Takes back the entry that was pushed last. The kernel must not have seen it.
    pub fn unpush(&mut self) -> T {
        self.next = self.next.wrapping_sub(1);
        self.entry(self.next)
    }

    /// The entries that were pushed, the latest first.
    pub fn pushed(&self) -> impl Iterator<Item = T> {
        (1..=self.mask + 1).map(|back| self.entry(self.next.wrapping_sub(back)))
    }

    /// The last of the entries that there are to pop.
    pub fn newest(&self) -> Option<T> {
        self.ready().checked_sub(1).map(|ahead| self.entry(self.next.wrapping_add(ahead)))
    }

    fn entry(&self, position: u32) -> T {
        // SAFETY: the mask keeps it in the ring, whose entries hold only integers.
        unsafe { self.entries.add((position & self.mask) as usize).read() }
    }

    /// How many entries there are to pop.
    #[inline(always)]
    pub fn ready(&self) -> u32 {
        self.word(PRODUCER).load(Ordering::Acquire).wrapping_sub(self.next)
    }

    #[inline(always)]
    pub fn pop(&mut self) -> T {
        // SAFETY: the mask keeps it in the ring, whose entries hold only integers.
        unsafe { self.advance().read() }
    }

    #[inline(always)]
    pub fn release(&self) {
        self.word(CONSUMER).store(self.next, Ordering::Release);
    }
}

impl<T> Drop for Ring<T> {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `map` made, and no borrow of it is left.
        unsafe { libc::munmap(self.mapping.0, self.mapping.1) };
    }
}
