//! System calls that the standard library lacks.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::sync::Arc;
use std::{io, mem, ptr};

use libc::c_int;

/// Turns a system call's negative result into the error behind it.
pub(crate) fn check<T: Default + PartialOrd>(result: T) -> io::Result<T> {
    if result < T::default() { Err(io::Error::last_os_error()) } else { Ok(result) }
}

pub(crate) fn set_option<T>(fd: &impl AsRawFd, level: c_int, name: c_int, to: T) -> io::Result<()> {
    let (value, len) = (ptr::from_ref(&to).cast(), size_of::<T>() as _);
    // SAFETY: `value` is `len` bytes long.
    check(unsafe { libc::setsockopt(fd.as_raw_fd(), level, name, value, len) }).map(drop)
}

/// Reads an option that is a structure of integers, as an array of them.
pub(crate) fn option<T: bytemuck::Pod>(
    fd: &impl AsRawFd,
    level: c_int,
    name: c_int,
) -> io::Result<T> {
    let (mut value, mut len) = (T::zeroed(), size_of::<T>() as _);
    let into = ptr::from_mut(&mut value).cast();
    // SAFETY: `into` is `len` bytes long, and any bytes are a valid `T`.
    check(unsafe { libc::getsockopt(fd.as_raw_fd(), level, name, into, &mut len) })?;
    Ok(value)
}

/// Binds to one of the `sockaddr` structures.
pub(crate) fn bind<T>(fd: &impl AsRawFd, address: &T) -> io::Result<()> {
    let (address, len) = (ptr::from_ref(address).cast(), size_of::<T>() as _);
    // SAFETY: `address` is `len` bytes long.
    check(unsafe { libc::bind(fd.as_raw_fd(), address, len) }).map(drop)
}

/// Lets the kernel hold `bytes` for a socket: above the host's limit if we may, else up to it.
pub(crate) fn grow_buffer(fd: &impl AsRawFd, [forced, limited]: [c_int; 2], bytes: c_int) {
    let set = |name| set_option(fd, libc::SOL_SOCKET, name, bytes);
    // The default size works too.
    let _ = set(forced).or_else(|_| set(limited));
}

pub(crate) const SEND_BUFFER: [c_int; 2] = [libc::SO_SNDBUFFORCE, libc::SO_SNDBUF];
pub(crate) const RECEIVE_BUFFER: [c_int; 2] = [libc::SO_RCVBUFFORCE, libc::SO_RCVBUF];

/// A set of processors as the scheduler's calls take it, for as many as Linux supports.
const NO_CPUS: [libc::c_ulong; 8192 / WORD] = [0; 8192 / WORD];
const WORD: usize = libc::c_ulong::BITS as usize;

/// Keeps the calling thread on one processor.
pub fn pin_to(cpu: usize) -> io::Result<()> {
    let mut set = NO_CPUS;
    *set.get_mut(cpu / WORD).ok_or(io::ErrorKind::InvalidInput)? = 1 << (cpu % WORD);
    // SAFETY: the size is that of `set`.
    check(unsafe { libc::sched_setaffinity(0, size_of_val(&set), set.as_ptr().cast()) }).map(drop)
}

/// The processors that the calling thread may run on.
pub fn allowed_cpus() -> io::Result<Vec<usize>> {
    let mut set = NO_CPUS;
    // SAFETY: the size is that of `set`.
    check(unsafe { libc::sched_getaffinity(0, size_of_val(&set), set.as_mut_ptr().cast()) })?;
    Ok((0..set.len() * WORD).filter(|cpu| set[cpu / WORD] >> (cpu % WORD) & 1 == 1).collect())
}

/// The bytes that this process may pin in memory.
pub(crate) fn lockable_memory() -> u64 {
    const CAPABILITY_VERSION_3: u32 = 0x2008_0522;
    const CAP_IPC_LOCK: u32 = 14;
    let (mut header, mut sets) = ([CAPABILITY_VERSION_3, 0], [0u32; 6]);
    // SAFETY: version 3 reads a header of two words and writes two sets of three.
    unsafe { libc::syscall(libc::SYS_capget, header.as_mut_ptr(), sets.as_mut_ptr()) };
    if sets[0] >> CAP_IPC_LOCK & 1 == 1 {
        return u64::MAX;
    }
    // SAFETY: zeros are a valid `rlimit64`, and the call writes one.
    unsafe {
        let mut limit: libc::rlimit64 = mem::zeroed();
        libc::getrlimit64(libc::RLIMIT_MEMLOCK, &mut limit);
        limit.rlim_cur
    }
}

/// Wakes a worker from [`Sockets::sleep`](crate::Sockets::sleep), or ends its next sleep at once.
#[derive(Debug, Clone)]
pub struct Doorbell(pub(crate) Arc<OwnedFd>);

impl Doorbell {
    pub fn new() -> io::Result<Self> {
        // SAFETY: it takes no pointer.
        let fd = check(unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) })?;
        // SAFETY: the descriptor is new.
        Ok(Self(Arc::new(unsafe { OwnedFd::from_raw_fd(fd) })))
    }

    pub fn ring(&self) {
        // SAFETY: it takes no pointer. It fails only if the bell has been rung already.
        unsafe { libc::eventfd_write(self.0.as_raw_fd(), 1) };
    }

    pub(crate) fn reset(&self) {
        // SAFETY: it writes one integer. It fails only if the bell has not been rung.
        unsafe { libc::eventfd_read(self.0.as_raw_fd(), &mut 0) };
    }
}
