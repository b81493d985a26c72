//! The control socket's place in the file system.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, eaccess};
use socket2::{Domain, SockAddr, Socket, Type};
use softpe_channel::Obstacle;

const BACKLOG: i32 = 128;

/// Why a path cannot be the control socket.
#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    #[error("another softpe is running on this socket")]
    InUse,
    #[error("{} exists and is not a socket", .0.display())]
    NotASocket(PathBuf),
    #[error("the path is too long for a socket")]
    TooLong,
    #[error("no permission to make the control socket in {}", .0.display())]
    Forbidden(PathBuf),
    #[error("the control socket cannot be made: {0}")]
    Other(#[from] io::Error),
}

impl From<Unusable> for Obstacle {
    fn from(unusable: Unusable) -> Self {
        let cure = match unusable {
            Unusable::InUse => "stop it, use `softpe reload`, or give this one its own `socket`",
            Unusable::NotASocket(_) => "remove it, or set `socket` to another path",
            Unusable::TooLong => "set `socket` to a path of at most 106 bytes",
            Unusable::Forbidden(_) | Unusable::Other(_) => {
                "set `socket` to a path in a directory that this user may write to"
            }
        };
        Self::new(unusable.to_string(), cure)
    }
}

/// A socket file of ours. It is removed when this is dropped.
pub struct SocketFile {
    current: PathBuf,
    path: PathBuf,
    inode: u64,
}

impl SocketFile {
    /// Says whether [`SocketFile::bind`] would work, and changes nothing.
    pub fn check(path: &Path) -> Result<(), Unusable> {
        let waiting = waiting_name(path);
        SockAddr::unix(&waiting).map_err(|_| Unusable::TooLong)?;
        let absolute = std::path::absolute(path)?;
        let directory = absolute.ancestors().skip(1).find(|ancestor| ancestor.exists());
        let directory = directory.unwrap_or(Path::new("/"));
        let forbidden = || Unusable::Forbidden(directory.into());
        for name in [path, &waiting] {
            match is_vacant(name) {
                Err(Unusable::Other(error)) if error.kind() == ErrorKind::PermissionDenied => {
                    return Err(forbidden());
                }
                other => other?,
            }
        }
        eaccess(directory, AccessFlags::W_OK | AccessFlags::X_OK).map_err(|_| forbidden())
    }

    /// Listens under a temporary name, which also tells a second softpe that the path is taken.
    pub fn bind(path: &Path) -> Result<(Self, UnixListener), Unusable> {
        Self::check(path)?;
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let current = waiting_name(path);
        // What a killed softpe left must not be taken for this one being ready.
        for stale in [path, &current] {
            fs::remove_file(stale).or_else(|error| match error.kind() {
                ErrorKind::NotFound => Ok(()),
                _ => Err(error),
            })?;
        }
        let socket = unix_socket()?;
        socket.bind(&SockAddr::unix(&current)?)?;
        let file = Self { inode: fs::metadata(&current)?.ino(), current, path: path.into() };
        // Nobody can connect before `listen`, so the umask opens no window.
        fs::set_permissions(&file.current, Permissions::from_mode(0o660))?;
        socket.listen(BACKLOG)?;
        Ok((file, socket.into()))
    }

    /// Gives the socket its real name.
    pub fn publish(&mut self) -> io::Result<()> {
        fs::rename(&self.current, &self.path)?;
        self.current.clone_from(&self.path);
        Ok(())
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.current).is_ok_and(|file| file.ino() == self.inode) {
            _ = fs::remove_file(&self.current);
        }
    }
}

fn waiting_name(path: &Path) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push("~");
    name.into()
}

fn unix_socket() -> io::Result<Socket> {
    Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)
}

/// Nothing is there, or a socket that nobody listens on.
fn is_vacant(path: &Path) -> Result<(), Unusable> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Err(error) => return Err(error.into()),
        Ok(file) if !file.file_type().is_socket() => return Err(Unusable::NotASocket(path.into())),
        Ok(_) => {}
    }
    match unix_socket()?.connect(&SockAddr::unix(path)?) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => Ok(()),
        Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error.into()),
        _ => Err(Unusable::InUse),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_socket_is_claimed_at_once_appears_when_published_and_goes_when_dropped() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("run/pe.sock");
        let (mut file, _listener) = SocketFile::bind(&path).unwrap();
        assert!(!path.exists());
        assert!(matches!(SocketFile::check(&path), Err(Unusable::InUse)));
        file.publish().unwrap();
        assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o660);
        assert!(matches!(SocketFile::check(&path), Err(Unusable::InUse)));
        drop(file);
        assert_eq!(fs::read_dir(path.parent().unwrap()).unwrap().count(), 0);
    }

    #[test]
    fn a_stale_socket_is_replaced_and_any_other_file_is_kept() {
        let directory = tempfile::tempdir().unwrap();
        let [stale, notes] = ["stale", "notes"].map(|name| directory.path().join(name));
        drop(UnixListener::bind(&stale).unwrap());
        assert!(SocketFile::bind(&stale).is_ok());
        fs::write(&notes, "kept").unwrap();
        assert!(matches!(SocketFile::bind(&notes), Err(Unusable::NotASocket(_))));
        assert_eq!(fs::read(&notes).unwrap(), b"kept");
    }
}
