//! Hands out the dataplane's table indexes.

use std::collections::VecDeque;
use std::hash::Hash;

use hashbrown::{Equivalent, HashMap, HashSet};
use softpe_channel::Id;

/// There are not enough ids for a change.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error(
    "{needed} {what} are too many: the limit is {limit}, counting those that this change removes"
)]
pub struct Full {
    what: &'static str,
    needed: usize,
    limit: usize,
}

/// Gives each key an id, from its first holder until the commit after its last.
pub(super) struct Ids<K, I> {
    what: &'static str,
    /// With the number of holders.
    by_key: HashMap<K, (I, u32)>,
    by_index: Vec<Option<K>>,
    released: Vec<I>,
    free: VecDeque<I>,
}

impl<K: Clone + Eq + Hash, I: Id> Ids<K, I> {
    pub fn new(what: &'static str) -> Self {
        let (by_key, by_index, released, free) = Default::default();
        Self { what, by_key, by_index, released, free }
    }

    pub fn get(&self, key: &(impl Hash + Equivalent<K> + ?Sized)) -> Option<I> {
        self.by_key.get(key).filter(|(_, holders)| *holders > 0).map(|(id, _)| *id)
    }

    pub fn key(&self, id: I) -> Option<&K> {
        self.by_index.get(id.index())?.as_ref()
    }

    pub fn check_room(&self, keys: impl Iterator<Item = K>) -> Result<(), Full> {
        let new: HashSet<K> = keys.filter(|key| !self.by_key.contains_key(key)).collect();
        let needed = self.by_key.len() + new.len();
        if needed > I::LIMIT {
            return Err(Full { what: self.what, needed, limit: I::LIMIT });
        }
        Ok(())
    }

    /// The key, if there is one, must have passed [`Ids::check_room`].
    pub fn hold(&mut self, key: Option<K>) {
        let Some(key) = key else { return };
        let (_, holders) = self.by_key.entry(key).or_insert_with_key(|key| {
            let id = self.free.pop_front().unwrap_or_else(|| {
                self.by_index.push(None);
                I::new(self.by_index.len() - 1).expect("room was checked")
            });
            self.by_index[id.index()] = Some(key.clone());
            (id, 0)
        });
        *holders += 1;
    }

    pub fn release(&mut self, key: Option<K>) {
        if let Some((id, holders)) = key.and_then(|key| self.by_key.get_mut(&key)) {
            *holders -= 1;
            if *holders == 0 {
                self.released.push(*id);
            }
        }
    }

    /// Frees the ids that nobody holds, once a commit has removed their entries.
    pub fn recycle(&mut self) {
        for id in std::mem::take(&mut self.released) {
            if let Some(key) = self.by_index[id.index()].take_if(|key| self.by_key[&*key].1 == 0) {
                self.by_key.remove(&key);
                self.free.push_back(id);
            }
        }
    }
}
