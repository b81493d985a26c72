//! The file, beside the control socket, that tells the next run where this one's labels end.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use nix::fcntl::OFlag;
use tracing::warn;

pub struct Bookmark {
    path: PathBuf,
    kept: u32,
    has_failed: bool,
}

impl Bookmark {
    /// Without a file, a random place makes it unlikely that two runs share a label.
    pub fn open(socket: &Path) -> Self {
        let mut path = socket.as_os_str().to_owned();
        path.push(".labels");
        let kept = read(path.as_ref()).unwrap_or_else(|| RandomState::new().hash_one(()) as u32);
        Self { path: path.into(), kept, has_failed: false }
    }

    pub fn get(&self) -> u32 {
        self.kept
    }

    pub fn keep(&mut self, bookmark: u32) {
        if std::mem::replace(&mut self.kept, bookmark) != bookmark
            && let Err(error) = self.write()
            && !std::mem::replace(&mut self.has_failed, true)
        {
            let file = self.path.display();
            warn!(%file, %error, "cannot note which labels are in use; a restart picks at random");
        }
    }

    /// The directory may be one that others can write to, so no link in it is followed.
    fn write(&self) -> io::Result<()> {
        let draft = self.path.with_extension("labels-new");
        _ = fs::remove_file(&draft);
        File::create_new(&draft)?.write_all(format!("{}\n", self.kept).as_bytes())?;
        fs::rename(draft, &self.path)
    }
}

fn read(path: &Path) -> Option<u32> {
    let flags = OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK;
    let file = File::options().read(true).custom_flags(flags.bits()).open(path).ok()?;
    io::read_to_string(file.take(16)).ok()?.trim().parse().ok()
}
