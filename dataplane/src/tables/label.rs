//! The per-platform label space.

use std::io;
use std::net::Ipv4Addr;

use softpe_channel::{Delivery, Entry, LabelAction};
use softpe_ports::Pages;
use softpe_wire::Label;

use super::{Exit, Swap};
use crate::stats::MeterId;

const LABELS: usize = Label::MAX.get() as usize + 1;

#[derive(Debug, Default)]
#[repr(align(64))]
pub struct LabelEntry {
    pub meter: MeterId,
    /// Where the packet goes on to, whatever is done with it here.
    pub branches: Box<[Swap]>,
    /// The branches are paths of equal cost, and a flow takes one of them.
    pub multipath: bool,
    pub local: Local,
    /// Those of [`Local::Stitch`].
    pub exits: Box<[Exit]>,
}

const _: () = assert!(size_of::<LabelEntry>() == 64);

/// What is done with a packet at this router.
#[derive(Debug, Clone, Copy, Default)]
#[repr(u8)]
pub enum Local {
    #[default]
    Unknown,
    /// The packet only passes through.
    Nothing,
    Pop,
    Enter(Entry),
    Context {
        control_word: bool,
        context: Context,
    },
    Stitch,
}

/// A root's static or its signalled labels, as the upper bits of their keys.
#[derive(Debug, Clone, Copy)]
pub struct Context(u64);

impl Context {
    pub fn new(root: Ipv4Addr, signalled: bool) -> Self {
        Self(u64::from(root.to_bits()) << 32 | u64::from(signalled) << 31)
    }

    pub fn root(self) -> Ipv4Addr {
        Ipv4Addr::from_bits((self.0 >> 32) as u32)
    }

    #[inline(always)]
    pub fn key(self, label: Label) -> u64 {
        self.0 | u64::from(label.get())
    }
}

impl LabelEntry {
    pub fn new(action: &LabelAction, meter: MeterId) -> Self {
        let (branches, local) = match action {
            LabelAction::Forward(paths) => (&paths[..], Local::Nothing),
            LabelAction::Terminate => (&[][..], Local::Pop),
            LabelAction::Enter(entry) => (&[][..], Local::Enter(*entry)),
            LabelAction::Stitch { branches, .. } => (&branches[..], Local::Stitch),
            LabelAction::Tree { branches, delivery } => (
                &branches[..],
                match *delivery {
                    None => Local::Nothing,
                    Some(Delivery::Enter(entry)) => Local::Enter(entry),
                    Some(Delivery::Context { root, signalled, control_word }) => {
                        Local::Context { context: Context::new(root, signalled), control_word }
                    }
                },
            ),
        };
        let multipath = matches!(action, LabelAction::Forward(paths) if paths.len() > 1);
        let branches = branches.iter().map(Swap::from).collect();
        let exits = match action {
            LabelAction::Stitch { outputs, .. } => outputs.iter().filter_map(Exit::new).collect(),
            _ => Box::default(),
        };
        Self { meter, branches, multipath, local, exits }
    }
}

pub struct LabelSpace {
    /// By label. Entry 0 stands for every label that is not bound.
    index: Pages<u32>,
    entries: Vec<LabelEntry>,
    free: Vec<u32>,
}

/// The label space, in the form that is quickest to read.
#[derive(Clone, Copy)]
pub struct Labels<'a> {
    index: &'a [u32; LABELS],
    entries: &'a [LabelEntry],
}

impl<'a> Labels<'a> {
    #[inline(always)]
    pub fn get(self, label: Label) -> &'a LabelEntry {
        &self.entries[self.index[label.get() as usize] as usize]
    }
}

impl LabelSpace {
    pub fn new() -> io::Result<Self> {
        let index = Pages::sparse(LABELS)?;
        let mut space = Self { index, entries: vec![LabelEntry::default()], free: Vec::new() };
        // Explicit null may be anywhere in the stack (RFC 4182).
        for label in [Label::IPV4_EXPLICIT_NULL, Label::IPV6_EXPLICIT_NULL] {
            space.set(label, Some(LabelEntry { local: Local::Pop, ..LabelEntry::default() }));
        }
        Ok(space)
    }

    #[inline(always)]
    pub fn view(&self) -> Labels<'_> {
        Labels { index: self.index.first_chunk().expect("it is that long"), entries: &self.entries }
    }

    pub fn set(&mut self, label: Label, entry: Option<LabelEntry>) {
        let slot = &mut self.index[label.get() as usize];
        if *slot != 0 {
            self.entries[*slot as usize] = LabelEntry::default();
            self.free.push(std::mem::take(slot));
        }
        if let Some(entry) = entry {
            *slot = self.free.pop().unwrap_or_else(|| {
                self.entries.push(LabelEntry::default());
                self.entries.len() as u32 - 1
            });
            self.entries[*slot as usize] = entry;
        }
    }
}
