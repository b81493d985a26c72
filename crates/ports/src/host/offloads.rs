//! Turns off the receive offloads that would hide or merge frames.
//!
//! A process that is killed cannot turn them on again, so it leaves a note for the next. The note
//! is an alternative name of the interface, which lasts exactly as long as the change does.

use std::io;
use std::sync::Arc;

use softpe_channel::PortRole;

use super::interface::{Interface, text};

const ETHTOOL_GSTRINGS: u32 = 0x1b;
const ETHTOOL_GSSET_INFO: u32 = 0x37;
const ETHTOOL_GFEATURES: u32 = 0x3a;
const ETHTOOL_SFEATURES: u32 = 0x3b;
const ETH_SS_FEATURES: u32 = 4;
const WORDS_IN_NAME: usize = 8;

/// Of the four words that describe each 32 features, the two that we read.
const CHANGEABLE: usize = 0;
const ACTIVE: usize = 2;

const STRIPPING: [&str; 2] = ["rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"];
const FILTERING: [&str; 2] = ["rx-vlan-filter", "rx-vlan-stag-filter"];
const MERGING_IN_HARDWARE: [&str; 2] = ["rx-lro", "rx-gro-hw"];
const GRO: &str = "rx-gro";

/// A note is this, the interface's index, a dot, and in hexadecimal a bit for each of [`noted`].
const NOTE: &str = "softpe-offloads.";

/// Another version may read the note, so the order is fixed.
fn noted() -> impl Iterator<Item = (&'static str, u32)> {
    let names = [STRIPPING, FILTERING, MERGING_IN_HARDWARE].into_iter().flatten().chain([GRO]);
    names.zip((0..).map(|bit| 1 << bit))
}

/// Turns them on again when dropped.
pub struct Offloads {
    interface: Arc<Interface>,
    /// The kernel's features in its own order, which differs between versions.
    names: Vec<String>,
    turned_off: Vec<usize>,
}

impl Offloads {
    pub fn turn_off(interface: Arc<Interface>, role: PortRole) -> io::Result<Self> {
        let mut unwanted = [STRIPPING, MERGING_IN_HARDWARE].concat();
        if !matches!(role, PortRole::Core { vlan: None, .. }) {
            unwanted.extend(FILTERING);
        }
        // GRO never merges MPLS, so the host keeps it for its own traffic on a core port.
        if role == PortRole::Access {
            unwanted.push(GRO);
        }
        let mut offloads = Self { names: names(&interface)?, interface, turned_off: Vec::new() };
        let mut features = offloads.among(&unwanted, ACTIVE)?;
        let changeable = offloads.among(&unwanted, CHANGEABLE)?;
        features.retain(|feature| changeable.contains(feature));
        let bits = noted().filter(|(name, _)| features.iter().any(|f| offloads.names[*f] == *name));
        let bits = bits.fold(offloads.read_notes(), |bits, (_, bit)| bits | bit);
        offloads.write_note(bits);
        offloads.set(&features, false)?;
        let names = noted().filter(|(_, bit)| bits & bit != 0).map(|(name, _)| name);
        offloads.turned_off = offloads.among(&Vec::from_iter(names), CHANGEABLE)?;
        Ok(offloads)
    }

    fn notes(&self) -> impl Iterator<Item = String> {
        self.interface.alternative_names().into_iter().filter(|name| name.starts_with(NOTE))
    }

    fn read_notes(&self) -> u32 {
        let bits = |note: String| u32::from_str_radix(note.rsplit('.').next()?, 16).ok();
        self.notes().filter_map(bits).fold(0, |all, bits| all | bits)
    }

    /// Leaves this note and no other, or with no bits none. A port works without it.
    fn write_note(&self, bits: u32) {
        let note = format!("{NOTE}{}.{bits:x}", self.interface.index);
        if bits != 0 {
            let _ = self.interface.set_alternative_name(&note, true);
        }
        for other in self.notes().filter(|other| *other != note) {
            let _ = self.interface.set_alternative_name(&other, false);
        }
    }

    /// Whether the interface takes VLAN tags out of frames all the same.
    pub fn strips_tags(&self) -> io::Result<bool> {
        Ok(!self.among(&STRIPPING, ACTIVE)?.is_empty())
    }

    /// Those of the features called `names` that have `property`.
    fn among(&self, names: &[&str], property: usize) -> io::Result<Vec<usize>> {
        let blocks = self.names.len().div_ceil(32);
        let mut words = vec![ETHTOOL_GFEATURES, blocks as u32];
        words.resize(2 + 4 * blocks, 0);
        // SAFETY: the kernel writes no more blocks than the second word says.
        unsafe { self.interface.ethtool(&mut words) }?;
        let has =
            |feature: &usize| words[2 + feature / 32 * 4 + property] >> (feature % 32) & 1 == 1;
        let named = |feature: &usize| names.contains(&self.names[*feature].as_str());
        Ok((0..self.names.len()).filter(named).filter(has).collect())
    }

    fn set(&self, features: &[usize], on: bool) -> io::Result<()> {
        if features.is_empty() {
            return Ok(());
        }
        let blocks = self.names.len().div_ceil(32);
        let mut words = vec![ETHTOOL_SFEATURES, blocks as u32];
        words.resize(2 + 2 * blocks, 0);
        for feature in features {
            words[2 + feature / 32 * 2] |= 1 << (feature % 32);
            words[3 + feature / 32 * 2] |= u32::from(on) << (feature % 32);
        }
        // SAFETY: the kernel reads a mask and a value for as many blocks as the second word says.
        unsafe { self.interface.ethtool(&mut words) }
    }
}

impl Drop for Offloads {
    fn drop(&mut self) {
        if self.interface.is_gone() || self.turned_off.is_empty() {
            return;
        }
        let ifindex = self.interface.index;
        match self.set(&self.turned_off, true) {
            Ok(()) => self.write_note(0),
            Err(error) => tracing::warn!(ifindex, %error, "cannot turn offloads on again"),
        }
    }
}

fn names(interface: &Interface) -> io::Result<Vec<String>> {
    let [low, high]: [u32; 2] = bytemuck::cast(1u64 << ETH_SS_FEATURES);
    let mut info = [ETHTOOL_GSSET_INFO, 0, low, high, 0];
    // SAFETY: the kernel writes one count for the one set that is asked for.
    unsafe { interface.ethtool(&mut info) }?;
    let mut words = vec![ETHTOOL_GSTRINGS, ETH_SS_FEATURES, info[4]];
    words.resize(3 + WORDS_IN_NAME * info[4] as usize, 0);
    // SAFETY: there is room for that many names, and their number is fixed when Linux is built.
    unsafe { interface.ethtool(&mut words) }?;
    Ok(words[3..].chunks(WORDS_IN_NAME).map(text).collect())
}
