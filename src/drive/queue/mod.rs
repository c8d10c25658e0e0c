//! Requests that wait for a drive, and the policies that choose among them.
//!
//! Requests are kept in order of offset, so that a choice takes logarithmic time at any length.

#[cfg(test)]
mod tests;

use super::{Drive, Policy, Profile};
use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};

/// The most requests that the shortest-time policies weigh on each side of the head.
const CANDIDATES: usize = 64;
/// GSTF's groups. Huang and Chiueh found 700 of 2,098 cylinders best.
const GROUPS: u64 = 3;
/// WSCAN's window is one of this many parts of the disk.
const WINDOWS: u64 = 200;
/// After this many requests from its window WSCAN moves on, or a busy window would hold it for ever.
const LONGEST_STAY: u32 = 16;
/// WSTF lets a request wait this many revolutions for each one queued. A fixed limit would be
/// exceeded by all of a long queue, and the policy would fall back to FCFS just when that hurts most.
const PATIENCE_TURNS: f64 = 3.0;
const SHORTEST_PATIENCE_TURNS: f64 = 48.0;

/// An offset, and a number that rises with each arrival.
type Key = (u64, u64);

#[derive(Debug)]
struct Request<T> {
    size: u64,
    write: bool,
    since_ms: f64,
    item: T,
}

/// Holds an item for each waiting request, and gives them back in a policy's order.
#[derive(Debug)]
pub struct Queue<T> {
    policy: Policy,
    capacity_bytes: u64,
    revolution_ms: f64,
    /// All of FCFS's requests.
    arrivals: VecDeque<T>,
    /// The requests to choose from.
    eligible: BTreeMap<Key, Request<T>>,
    /// GSTF's requests until their group's turn begins. Late comers cannot prolong a turn.
    deferred: BTreeMap<Key, Request<T>>,
    /// WSTF's offsets by arrival number.
    ages: BTreeMap<u64, u64>,
    arrived: u64,
    /// Where the sweep has got to.
    cursor: Key,
    inwards: bool,
    /// How many requests WSCAN has served from the window behind `cursor`.
    stay: u32,
}

impl<T> Queue<T> {
    pub fn new(policy: Policy, profile: &Profile) -> Self {
        Self {
            policy,
            capacity_bytes: profile.capacity_bytes(),
            revolution_ms: profile.revolution_ms(),
            arrivals: VecDeque::new(),
            eligible: BTreeMap::new(),
            deferred: BTreeMap::new(),
            ages: BTreeMap::new(),
            arrived: 0,
            cursor: (0, 0),
            inwards: true,
            stay: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.arrivals.len() + self.eligible.len() + self.deferred.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Adds a request that arrived at `now_ms`.
    pub fn push(&mut self, now_ms: f64, offset: u64, size: u64, write: bool, item: T) {
        self.arrived += 1;
        let requests = match self.policy {
            Policy::Fcfs => return self.arrivals.push_back(item),
            Policy::Gstf => &mut self.deferred,
            _ => &mut self.eligible,
        };
        requests.insert((offset, self.arrived), Request { size, write, since_ms: now_ms, item });
        if self.policy == Policy::Wstf {
            self.ages.insert(self.arrived, offset);
        }
    }

    /// Takes the request that `drive` should serve at `now_ms`. SCAN and CSCAN first send its arm to
    /// the edge when a sweep ends.
    pub fn pop(&mut self, now_ms: f64, drive: &mut Drive) -> Option<T> {
        if self.is_empty() {
            return None;
        }
        let key = match self.policy {
            Policy::Fcfs => return self.arrivals.pop_front(),
            Policy::Ssf => self.nearest(),
            Policy::Scan | Policy::Look => self.onward().or_else(|| self.turn(now_ms, drive)),
            Policy::Cscan | Policy::Clook => self.onward().or_else(|| self.start_again(now_ms, drive)),
            Policy::Wscan => match self.in_window().filter(|_| self.stay < LONGEST_STAY) {
                Some(key) => {
                    self.stay += 1;
                    return self.remove(key);
                }
                None => self.onward().or_else(|| self.turn(now_ms, drive)),
            },
            Policy::Stf | Policy::Wstf => self.quickest(now_ms, drive),
            Policy::Gstf => {
                if self.eligible.is_empty() {
                    self.admit_next_group();
                }
                self.quickest(now_ms, drive)
            }
        }?;
        (self.cursor, self.stay) = (key, 0);
        self.remove(key)
    }

    fn remove(&mut self, key: Key) -> Option<T> {
        self.ages.remove(&key.1);
        self.eligible.remove(&key).map(|request| request.item)
    }

    fn neighbour(&self, inwards: bool) -> Option<Key> {
        let found = match inwards {
            true => self.eligible.range((Excluded(self.cursor), Unbounded)).next(),
            false => self.eligible.range(..self.cursor).next_back(),
        };
        found.map(|(&key, _)| key)
    }

    fn nearest(&self) -> Option<Key> {
        let neighbours = [true, false].into_iter().filter_map(|inwards| self.neighbour(inwards));
        neighbours.min_by_key(|key| key.0.abs_diff(self.cursor.0))
    }

    fn onward(&self) -> Option<Key> {
        self.neighbour(self.inwards)
    }

    fn in_window(&self) -> Option<Key> {
        let behind = self.neighbour(!self.inwards);
        behind.filter(|key| key.0.abs_diff(self.cursor.0) <= self.capacity_bytes / WINDOWS)
    }

    fn turn(&mut self, now_ms: f64, drive: &mut Drive) -> Option<Key> {
        if self.policy == Policy::Scan {
            drive.move_head(now_ms, if self.inwards { self.capacity_bytes - 1 } else { 0 });
        }
        self.inwards = !self.inwards;
        self.onward()
    }

    fn start_again(&self, now_ms: f64, drive: &mut Drive) -> Option<Key> {
        if self.policy == Policy::Cscan {
            drive.move_head(now_ms, self.capacity_bytes - 1);
            drive.move_head(now_ms, 0);
        }
        self.eligible.keys().next().copied()
    }

    fn admit_next_group(&mut self) {
        let group_bytes = self.capacity_bytes.div_ceil(GROUPS);
        let end_of_group =
            |offset: u64| ((offset - offset % group_bytes).saturating_add(group_bytes - 1), u64::MAX);
        let later = self.deferred.range(end_of_group(self.cursor.0)..).next();
        let Some((&first, _)) = later.or(self.deferred.first_key_value()) else { return };
        self.eligible.extend(self.deferred.extract_if(first..=end_of_group(first.0), |_, _| true));
    }

    /// The request with the least predicted time, which WSTF first scales by its remaining patience.
    fn quickest(&self, now_ms: f64, drive: &Drive) -> Option<Key> {
        if self.eligible.len() == 1 {
            return self.eligible.keys().next().copied();
        }
        let patience_turns = (PATIENCE_TURNS * self.len() as f64).max(SHORTEST_PATIENCE_TURNS);
        let weight = |request: &Request<T>| match self.policy {
            Policy::Wstf => 1.0 - (now_ms - request.since_ms) / (patience_turns * self.revolution_ms),
            _ => 1.0,
        };
        let oldest = self.ages.first_key_value();
        let oldest = oldest.and_then(|(&number, &offset)| self.eligible.get_key_value(&(offset, number)));
        let least_weight = oldest.map_or(1.0, |(_, request)| weight(request));
        if least_weight <= 0.0 {
            return oldest.map(|(&key, _)| key);
        }

        let forecast = drive.forecast(now_ms);
        let mut best: Option<(f64, Key)> = None;
        let mut offer = |time_ms: f64, key: Key| {
            *best.insert(best.filter(|best| *best <= (time_ms, key)).unwrap_or((time_ms, key)))
        };
        for run in forecast.cached() {
            if let Some((&key, request)) = self.eligible.range((run.start, 0)..).next()
                && key.0 < run.end
                && !request.write
                && let Some(hit_ms) = forecast.hit_ms(key.0, request.size)
            {
                offer(hit_ms * weight(request), key);
            }
        }
        // Says whether a request that lies still further out could be better than the best.
        let mut weigh = |(&key, request): (&Key, &Request<T>)| {
            let (seek_ms, access_ms) = forecast.seek_and_access_ms(key.0, request.size, request.write);
            seek_ms * least_weight < offer(access_ms * weight(request), key).0
        };
        if let Some(oldest) = oldest {
            weigh(oldest);
        }
        let head = (forecast.head_offset(), 0);
        self.eligible.range(head..).take(CANDIDATES).all(&mut weigh);
        self.eligible.range(..head).rev().take(CANDIDATES).all(&mut weigh);
        best.map(|(_, key)| key)
    }
}
