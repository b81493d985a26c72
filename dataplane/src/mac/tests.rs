use std::collections::HashMap;
use std::thread;

use super::*;

fn key(vsi: usize, number: u64) -> Key {
    Key::new(VsiId::new(vsi).unwrap(), number.swap_bytes() >> 16 | 2)
}

fn learn(table: &MacTable, key: Key, member: usize, second: u16) -> Outcome {
    table.learn(table.probe(key), Owner::first(member), second, u32::MAX, |_| true)
}

fn owner(table: &MacTable, key: Key) -> Option<usize> {
    table.find(table.probe(key)).map(|slot| slot.owner.index())
}

#[test]
fn holds_exactly_its_capacity_of_consecutive_addresses() {
    for _ in 0..10 {
        let table = MacTable::new(20_000).unwrap();
        assert!((0..20_000).all(|n| learn(&table, key(1, n), 7, 0) == Outcome::Learned));
        assert_eq!(learn(&table, key(2, 0), 7, 0), Outcome::TableFull);
        assert!((0..20_000).all(|n| owner(&table, key(1, n)) == Some(7)));
        assert_eq!(table.count(key(2, 0).vsi()), 0);
    }
}

#[test]
fn agrees_with_a_map_under_churn() {
    let (table, mut model) = (MacTable::new(64).unwrap(), HashMap::new());
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..100_000 {
        let (key, member) = (key(random.usize(..2), random.u64(..50)), random.usize(..9));
        if random.u8(..3) == 0 {
            assert_eq!(table.try_remove(key, |_| true), Some(model.remove(&key.0).is_some()));
        } else if model.len() < 64 || model.contains_key(&key.0) {
            table.learn(table.probe(key), Owner::first(member), 0, u32::MAX, |_| false);
            model.insert(key.0, member);
        }
        assert_eq!(owner(&table, key), model.get(&key.0).copied());
    }
    assert_eq!(table.sweep(0..table.buckets(), 0, |_| true, drop), model.len());
    assert!(
        table.is_empty()
            && table
                .ways
                .as_chunks()
                .0
                .iter()
                .all(|ways| Bucket(ways).overflow().load(Relaxed) == 0)
    );
}

#[test]
fn a_flapping_address_is_held_until_its_window_ends() {
    let (table, key) = (MacTable::new(64).unwrap(), key(0, 1));
    let outcomes: Vec<_> = (0..14).map(|turn| learn(&table, key, turn % 2, 8)).collect();
    assert!(outcomes[1..=10].iter().all(|outcome| matches!(outcome, Outcome::Moved(_))));
    let damped = |first| Outcome::Damped { held: Owner::first(0), first };
    assert_eq!(outcomes[11..], [damped(true), Outcome::Known, damped(false)]);
    assert_eq!(learn(&table, key, 1, 12), Outcome::Moved(Owner::first(0)));
}

/// Many keys fight over the same few ways. Each key has one owner of its own, so a lookup that
/// returns any other has read a way while it changed hands.
#[test]
fn racing_threads_never_see_another_keys_owner_or_hold_a_key_twice() {
    let table = MacTable::new(64).unwrap();
    let home = table.home(key(0, 0));
    let keys: Vec<Key> = (0..)
        .map(|n| key(0, n))
        .filter(|k| table.home(*k) <= home + 1 && table.home(*k) >= home)
        .take(12)
        .collect();
    thread::scope(|scope| {
        for seed in 0..4 {
            let (table, keys) = (&table, &keys);
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(seed);
                for _ in 0..400_000 {
                    let index = random.usize(..keys.len());
                    match random.u8(..4) {
                        0 => drop(learn(table, keys[index], index, 0)),
                        1 => drop(table.try_remove(keys[index], |_| true)),
                        _ => assert!(owner(table, keys[index]).is_none_or(|found| found == index)),
                    }
                }
            });
        }
    });
    let held = keys.iter().filter(|key| owner(&table, **key).is_some()).count();
    assert_eq!((table.records(0).count(), table.count(keys[0].vsi()) as usize), (held, held));
}
