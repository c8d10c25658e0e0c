//! One lock for each file whose content is being changed, so that no file waits for another.

use super::Ino;
use crate::volume::Context;
use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashMap;
use std::ops::Range;

#[derive(Default)]
pub(super) struct ContentLocks {
    /// The tickets that are out for each locked file. The first holds the lock.
    tickets: Mutex<FxHashMap<Ino, Range<u64>>>,
    released: Condvar,
}

pub(super) struct ContentGuard<'a> {
    locks: &'a ContentLocks,
    ino: Ino,
}

impl ContentLocks {
    /// Callers get the lock in the order in which they came.
    pub fn lock(&self, context: Context, ino: Ino) -> ContentGuard<'_> {
        let mut tickets = self.tickets.lock();
        let queue = tickets.entry(ino).or_default();
        let ticket = queue.end;
        queue.end += 1;
        if queue.start != ticket {
            parking_lot::MutexGuard::unlocked(&mut tickets, context.before_waiting);
            self.released.wait_while(&mut tickets, |tickets| tickets[&ino].start != ticket);
        }
        ContentGuard { locks: self, ino }
    }

    pub fn try_lock(&self, ino: Ino) -> Option<ContentGuard<'_>> {
        let mut tickets = self.tickets.lock();
        (!tickets.contains_key(&ino)).then(|| {
            tickets.insert(ino, 0..1);
            ContentGuard { locks: self, ino }
        })
    }
}

impl Drop for ContentGuard<'_> {
    fn drop(&mut self) {
        let mut tickets = self.locks.tickets.lock();
        match tickets.get_mut(&self.ino).filter(|queue| queue.start + 1 < queue.end) {
            Some(queue) => {
                queue.start += 1;
                self.locks.released.notify_all();
            }
            None => drop(tickets.remove(&self.ino)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lock_keeps_others_from_its_own_file_only() {
        let (locks, turns) = (ContentLocks::default(), Mutex::new(()));
        let held = locks.lock(Context::default(), Ino(7));
        assert!((0..2000).all(|ino| locks.try_lock(Ino(ino)).is_some() == (ino != 7)));
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    for _ in 0..500 {
                        let _guard = locks.lock(Context::default(), Ino(7));
                        assert!(turns.try_lock().inspect(|_| std::thread::yield_now()).is_some());
                    }
                });
            }
            drop(held);
        });
        assert!(locks.tickets.lock().is_empty());
    }
}
