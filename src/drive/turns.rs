//! Whose turn it is at the head, among the streams that no program waits for request by request.
//!
//! A program's wait needs no turn: it goes to the drive at once, and streams hold back for it. Each
//! stream has a lane. Lanes take turns long enough to repay the seek between them, one piece at a time,
//! because what the drive has been given cannot be overtaken. No lane is kept waiting, by waits or by
//! any one turn, for longer than its patience.

use super::Costs;
use std::collections::VecDeque;

/// A stream's place in the queue.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lane {
    pub number: u64,
    /// A turn's length is the most that counts.
    pub patience_ms: f64,
    /// Whether it gets every second turn, because a flush waits for it.
    pub is_due: bool,
}

impl Lane {
    pub fn patient(number: u64) -> Self {
        Self { number, patience_ms: f64::INFINITY, is_due: false }
    }
}

#[derive(Debug, PartialEq)]
pub enum Next<T> {
    Now(T),
    /// Nothing before this time, unless a wait ends.
    NotBefore(f64),
    Nothing,
}

pub struct Turns<T> {
    turn_ms: f64,
    /// The first has the turn, or gets the next.
    lanes: VecDeque<(Lane, VecDeque<T>)>,
    turn_began_ms: Option<f64>,
    waits: u32,
    /// Until then the head is kept for a program's next request, or is busy with cached writes.
    kept_until_ms: f64,
    busy_until_ms: f64,
    /// Since when waits have held the lanes back.
    held_since_ms: Option<f64>,
}

impl<T> Turns<T> {
    pub fn new(costs: &Costs) -> Self {
        Self {
            turn_ms: costs.turn_ms(),
            lanes: VecDeque::new(),
            turn_began_ms: None,
            waits: 0,
            kept_until_ms: 0.0,
            busy_until_ms: 0.0,
            held_since_ms: None,
        }
    }

    pub fn push(&mut self, lane: Lane, piece: T) {
        match self.lanes.iter_mut().find(|(known, _)| known.number == lane.number) {
            Some((known, pieces)) => {
                *known = lane;
                pieces.push_back(piece);
            }
            None => self.lanes.push_back((lane, [piece].into())),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.lanes.iter().all(|(_, pieces)| pieces.is_empty())
    }

    /// Takes all pieces out.
    pub fn clear(&mut self) -> Vec<T> {
        self.lanes.drain(..).flat_map(|(_, pieces)| pieces).collect()
    }

    pub fn begin_wait(&mut self) {
        self.waits += 1;
    }

    /// Going away and coming back would cost about twice what the wait took. Staying for a fraction of
    /// that pays if the program asks again even now and then.
    pub fn end_wait(&mut self, now_ms: f64, took_ms: f64) {
        self.waits -= 1;
        self.kept_until_ms = self.kept_until_ms.max(now_ms + took_ms.min(self.turn_ms / 4.0) / 8.0);
    }

    /// Notes that the drive will be writing from its cache until then.
    pub fn keep_busy(&mut self, until_ms: f64) {
        self.busy_until_ms = until_ms;
    }

    /// The least patience of the lanes from the one at `first` on.
    fn patience_ms(&self, first: usize) -> f64 {
        self.lanes.iter().skip(first).map(|(lane, _)| lane.patience_ms).fold(self.turn_ms, f64::min)
    }

    /// Called when the last piece has ended.
    pub fn next(&mut self, now_ms: f64) -> Next<T> {
        if self.lanes.pop_front_if(|(_, pieces)| pieces.is_empty()).is_some() {
            self.hand_on();
        }
        if self.lanes.is_empty() {
            self.held_since_ms = None;
            return Next::Nothing;
        }
        if now_ms < self.busy_until_ms {
            return Next::NotBefore(self.busy_until_ms);
        }
        if let Some(until_ms) = self.held_until_ms(now_ms) {
            return Next::NotBefore(until_ms);
        }
        if self.turn_began_ms.is_some_and(|began_ms| now_ms - began_ms >= self.patience_ms(1)) {
            let was_due = self.lanes[0].0.is_due;
            self.lanes.rotate_left(1);
            if was_due { self.turn_began_ms = None } else { self.hand_on() }
        }
        self.turn_began_ms.get_or_insert(now_ms);
        self.lanes[0].1.pop_front().map_or(Next::Nothing, Next::Now)
    }

    fn hand_on(&mut self) {
        self.turn_began_ms = None;
        let due = self.lanes.iter().position(|(lane, _)| lane.is_due).and_then(|at| self.lanes.remove(at));
        due.into_iter().for_each(|due| self.lanes.push_front(due));
    }

    /// Lanes that have been held for their patience go on beside the waits for as long again.
    fn held_until_ms(&mut self, now_ms: f64) -> Option<f64> {
        if self.waits == 0 && now_ms >= self.kept_until_ms {
            self.held_since_ms = None;
            return None;
        }
        let patience_ms = self.patience_ms(0);
        let since_ms = self.held_since_ms.get_or_insert(now_ms);
        if now_ms >= *since_ms + 2.0 * patience_ms.max(self.turn_ms / 8.0) {
            *since_ms = now_ms;
        }
        let until_ms = *since_ms + patience_ms;
        (now_ms < until_ms).then(|| if self.waits == 0 { until_ms.min(self.kept_until_ms) } else { until_ms })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::drive::Profile;

    const PIECE_MS: f64 = 5.0;

    fn with(lanes: &[Lane]) -> Turns<u64> {
        let mut turns = Turns::new(&Costs::new(&Profile::default()));
        lanes.iter().for_each(|&lane| (0..1000).for_each(|_| turns.push(lane, lane.number)));
        turns
    }

    /// Each turn in the first two seconds: its lane, and how long it was.
    fn served(turns: &mut Turns<u64>) -> Vec<(u64, f64)> {
        let (mut now_ms, mut pieces) = (0.0, Vec::new());
        while now_ms < 2000.0 {
            match turns.next(now_ms) {
                Next::Now(lane) => (now_ms, _) = (now_ms + PIECE_MS, pieces.push(lane)),
                Next::NotBefore(time_ms) => now_ms = time_ms,
                Next::Nothing => break,
            }
        }
        pieces.chunk_by(|a, b| a == b).map(|turn| (turn[0], turn.len() as f64 * PIECE_MS)).collect()
    }

    #[test]
    fn streams_take_equal_turns_that_repay_their_seeks() {
        let turns = served(&mut with(&[0, 1, 2].map(Lane::patient)));
        let reaching_ms = Costs::new(&Profile::default()).reaching_ms;
        for (index, &(lane, length_ms)) in turns[..turns.len() - 1].iter().enumerate() {
            assert!(
                lane == index as u64 % 3 && (8.0..11.0).contains(&(length_ms / reaching_ms)),
                "{turns:?}"
            );
        }
    }

    #[test]
    fn a_young_stream_shortens_the_turns_of_others() {
        let turns = served(&mut with(&[Lane::patient(0), Lane { patience_ms: 10.0, ..Lane::patient(1) }]));
        assert_eq!(turns[0], (0, 10.0));
    }

    #[test]
    fn a_lane_that_a_flush_waits_for_gets_every_second_turn() {
        let lanes = [0, 1, 2, 3].map(|number| Lane { is_due: number == 3, ..Lane::patient(number) });
        let order: Vec<u64> = served(&mut with(&lanes)).iter().map(|turn| turn.0).take(7).collect();
        assert_eq!(order, [0, 3, 1, 3, 2, 3, 0]);
    }

    #[test]
    fn a_wait_holds_streams_back_until_just_after_its_end() {
        let mut turns = with(&[Lane::patient(0)]);
        turns.begin_wait();
        assert!(matches!(turns.next(0.0), Next::NotBefore(time_ms) if time_ms > 50.0));
        turns.end_wait(16.0, 16.0);
        assert_eq!((turns.next(16.0), turns.next(18.0)), (Next::NotBefore(18.0), Next::Now(0)));
    }

    #[test]
    fn waits_without_end_leave_streams_half_of_the_time() {
        let mut turns = with(&[Lane::patient(0)]);
        turns.begin_wait();
        let served_ms: f64 = served(&mut turns).iter().map(|turn| turn.1).sum();
        assert!((800.0..1200.0).contains(&served_ms), "{served_ms}");
    }
}
