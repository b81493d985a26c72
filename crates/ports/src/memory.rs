//! Large tables that cost memory only where they are used.

use std::io;
use std::ops::{Deref, DerefMut};
use std::ptr::{self, NonNull};

use bytemuck::Zeroable;

const HUGE_PAGE: usize = 2 << 20;

/// A zeroed slice in a mapping of its own. Its elements are never dropped.
pub struct Pages<T> {
    start: NonNull<T>,
    len: usize,
    mapping: (*mut libc::c_void, usize),
}

// SAFETY: it owns its elements, as a `Box<[T]>` does.
unsafe impl<T: Send> Send for Pages<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for Pages<T> {}

impl<T: Zeroable> Pages<T> {
    /// For a table of which little may be used.
    pub fn sparse(len: usize) -> io::Result<Self> {
        Self::map(len, libc::MADV_NOHUGEPAGE)
    }

    /// For a table that is read all over: it is in huge pages if the kernel gives them.
    pub fn dense(len: usize) -> io::Result<Self> {
        Self::map(len, libc::MADV_HUGEPAGE)
    }

    fn map(len: usize, advice: libc::c_int) -> io::Result<Self> {
        let size = len.checked_mul(size_of::<T>()).and_then(|size| size.checked_add(HUGE_PAGE));
        let size = size.ok_or(io::ErrorKind::OutOfMemory)?;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: a new anonymous mapping touches no memory in use.
        let base = unsafe {
            libc::mmap(ptr::null_mut(), size, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0)
        };
        if base == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let start = base.map_addr(|address| address.next_multiple_of(HUGE_PAGE));
        // SAFETY: the range is inside the mapping, and the advice changes no contents. A kernel
        // without huge pages refuses it, which does no harm.
        unsafe { libc::madvise(start, size - HUGE_PAGE, advice) };
        let start = NonNull::new(start.cast()).ok_or(io::ErrorKind::OutOfMemory)?;
        Ok(Self { start, len, mapping: (base, size) })
    }
}

impl<T> Pages<T> {
    /// The first element's address, without borrowing the elements.
    pub(crate) fn start(&self) -> NonNull<T> {
        self.start
    }
}

impl<T> Deref for Pages<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: the mapping holds `len` aligned elements, and zeros are a valid `T`.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T> DerefMut for Pages<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl<T> Drop for Pages<T> {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `map` made, and no borrow of it is left.
        unsafe { libc::munmap(self.mapping.0, self.mapping.1) };
    }
}

/// Has the allocator give large blocks back to the kernel. Left alone, glibc takes ever larger ones
/// from its heap, which then stays as big as the largest burst of changes has made it.
pub fn return_large_blocks() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20);
    }
}

/// Asks for the cache line of `item`, without waiting for it.
#[inline(always)]
pub fn prefetch<T>(item: &T) {
    prefetch_at(std::slice::from_ref(item), 0);
}

/// As [`prefetch`]. An index out of bounds does no harm, so it is not checked.
#[inline(always)]
pub fn prefetch_at<T>(items: &[T], index: usize) {
    let item = items.as_ptr().wrapping_add(index);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch changes no state.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(item.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch changes no state.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) item, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = item;
}
