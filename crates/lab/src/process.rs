//! Programs that run inside a node, and never outlive the process that started them.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal, kill};
use nix::time::ClockId;
use nix::unistd::{Pid, getpid, getppid};

use crate::{Node, wait_for, wait_until};

/// A running program. Dropping it kills the program.
pub struct Process {
    name: String,
    child: Child,
    log: PathBuf,
    /// The kernel kills the child when the thread that started it ends, which this holds off.
    _parent: mpsc::Sender<()>,
}

impl Node {
    /// Runs a short command to its end.
    pub fn output(&self, command: &mut Command) -> Result<Output> {
        die_with_parent(command);
        self.enter(|| command.output().with_context(|| format!("cannot run {command:?}")))
    }

    /// Starts a command, with both its outputs going to the file `log`.
    pub fn spawn(&self, mut command: Command, log: &Path) -> Result<Process> {
        let name = format!("{} in {}", command.get_program().display(), self.name());
        let file = File::create(log)?;
        // In a group of its own, it is spared the terminal's Ctrl-C and ended in good order.
        command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file).process_group(0);
        die_with_parent(&mut command);
        let (started, child) = mpsc::channel();
        let (_parent, dropped) = mpsc::channel();
        self.enter(|| {
            Ok(thread::spawn(move || {
                started.send(command.spawn()).is_ok() && dropped.recv().is_ok()
            }))
        })?;
        let child = child.recv()?.with_context(|| format!("cannot start {name}"))?;
        Ok(Process { name, child, log: log.into(), _parent })
    }
}

#[allow(unsafe_code, reason = "only the child can ask to die with its parent")]
fn die_with_parent(command: &mut Command) {
    let parent = getpid();
    let prepare = move || {
        prctl::set_pdeathsig(Signal::SIGKILL)?;
        SigSet::empty().thread_set_mask()?;
        if getppid() == parent { Ok(()) } else { Err(Errno::ESRCH.into()) }
    };
    // SAFETY: between fork and exec, `prepare` makes three system calls, and neither allocates
    // nor takes a lock.
    unsafe { command.pre_exec(prepare) };
}

impl Process {
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// The processor time that all its threads have used, the kernel's work for them included.
    pub fn cpu_time(&self) -> Result<Duration> {
        Ok(ClockId::pid_cpu_clock_id(Pid::from_raw(self.id() as i32))?.now()?.into())
    }

    /// Its resident memory, in KiB.
    pub fn resident_kib(&self) -> Result<u64> {
        self.kib("smaps_rollup", "Rss:")
    }

    /// The most that its resident memory has been, in KiB.
    pub fn peak_resident_kib(&self) -> Result<u64> {
        self.kib("status", "VmHWM:")
    }

    fn kib(&self, file: &str, field: &str) -> Result<u64> {
        let memory = fs::read_to_string(format!("/proc/{}/{file}", self.id()))?;
        let line = memory.lines().find_map(|line| line.strip_prefix(field));
        Ok(line
            .with_context(|| format!("no {field} in {file}"))?
            .trim_end_matches("kB")
            .trim()
            .parse()?)
    }

    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        // Once the child is reaped, its id may be another's.
        self.check_running()?;
        Ok(kill(Pid::from_raw(self.id() as i32), signal)?)
    }

    pub fn check_running(&mut self) -> Result<()> {
        match self.child.try_wait()? {
            Some(status) => bail!("{} has ended ({status})", self.name),
            None => Ok(()),
        }
    }

    /// Waits for the program to end.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_for(&format!("{} to end", self.name), || Ok(self.child.try_wait()?))
    }

    /// All that the program has written so far.
    pub fn log(&self) -> Result<String> {
        Ok(String::from_utf8_lossy(&fs::read(&self.log)?).into())
    }

    /// Waits until the program has written `text`.
    pub fn wait_for_log(&mut self, text: &str) -> Result<()> {
        wait_until(&format!("{} to write {text:?}", self.name), || {
            let running = self.check_running();
            if self.log()?.contains(text) { Ok(true) } else { running.map(|()| false) }
        })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.child.kill().is_ok() {
            drop(self.child.wait());
        }
    }
}
