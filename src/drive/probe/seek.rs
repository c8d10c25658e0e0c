//! The seek curve.
//!
//! A read takes a seek, and then waits for its block to come round. One read shows when that block
//! passes the head. The same seek is then begun ever later before a passing, and the shortest time
//! in which the block is still caught is the seek's own.

use super::rotation::Rotation;
use super::session::{Session, Timing};
use super::{BLOCK_BYTES, ProbeError, rounded};
use crate::drive::Profile;
use crate::drive::geometry::Geometry;
use rand::RngExt;

const DISTANCES: u32 = 14;
const ROUTES_PER_DISTANCE: usize = 3;
/// The longest seeks leave this share of the stroke, so that each can have its own ends.
const MARGIN: f64 = 0.02;
/// A search halves its step this often, from half a turn. It runs several times over, because a
/// busy machine can make a step fail that should have passed.
const HALVINGS: usize = 8;
const FEWEST_SEARCHES: usize = 3;
const MOST_SEARCHES: usize = 6;
/// Two sightings of a block whose angles differ by less than this were not disturbed.
const AGREEMENT_MS: f64 = 0.1;
/// Searches go on until equal seeks agree closely. If in the end many do not even roughly, there is no curve.
const CLOSELY: f64 = 0.04;
const ROUGHLY: f64 = 0.12;

/// A seek that is timed over and over. It runs outwards, where no read-ahead goes.
struct Route {
    from: u64,
    to: u64,
    quickest_ms: f64,
    /// When the block last passed the head, as far as that can be trusted, and as it last seemed.
    passed_ms: Option<f64>,
    seen_ms: Option<f64>,
}

impl Route {
    /// Tries to arrive in `step_ms` less than the best time so far.
    fn attempt(&mut self, session: &mut Session, step_ms: f64, revolution_ms: f64) -> Result<(), ProbeError> {
        let Timing { from_platter: departed, done_ms, .. } = session.read_block(self.from)?;
        if let Some(passed_ms) = self.passed_ms {
            let start_ms = passed_ms - (self.quickest_ms - step_ms);
            session.subject.wait_until(done_ms + (start_ms - done_ms).rem_euclid(revolution_ms));
        }
        let timing = session.read_block(self.to)?;
        if departed && timing.from_platter {
            let agrees = |earlier_ms: f64| {
                (timing.done_ms - earlier_ms + AGREEMENT_MS).rem_euclid(revolution_ms) < 2.0 * AGREEMENT_MS
            };
            let confirmed =
                self.passed_ms.into_iter().chain(self.seen_ms.replace(timing.done_ms)).any(agrees);
            if confirmed || timing.latency_ms < self.quickest_ms {
                self.passed_ms = Some(timing.done_ms);
            }
            self.quickest_ms = self.quickest_ms.min(timing.latency_ms);
        }
        Ok(())
    }
}

/// Seeks from the shortest to the longest, each as its two offsets and its time. There is at least one.
pub(super) struct Seeks(Vec<(u64, u64, f64)>);

pub(super) fn measure(
    session: &mut Session,
    profile: &Profile,
    rotation: &Rotation,
    overhead_ms: f64,
) -> Result<Seeks, ProbeError> {
    const ROUNDS: usize = 1 + FEWEST_SEARCHES * HALVINGS;
    let mut routes = choose_routes(session, profile);
    for round in 0..=MOST_SEARCHES * HALVINGS {
        if round >= ROUNDS && routes.chunks(ROUTES_PER_DISTANCE).all(|routes| agree(routes, CLOSELY)) {
            break;
        }
        let step_ms = rotation.revolution_ms / f64::from(2 << ((round + HALVINGS - 1) % HALVINGS));
        for route in &mut routes {
            route.attempt(session, step_ms, rotation.revolution_ms)?;
        }
        // Reads in disk order evict as well as any, and take the least time.
        let mut fillers: Vec<u64> =
            (2 * routes.len()..rotation.evicting_reads).map(|_| session.random_offset()).collect();
        fillers.sort_unstable();
        for offset in fillers {
            session.read_block(offset)?;
        }
        session.progress(0.45..1.0, ROUNDS.min(round + 1), ROUNDS);
    }
    let doubtful = routes.chunks(ROUTES_PER_DISTANCE).filter(|routes| !agree(routes, ROUGHLY));
    if doubtful.count() > DISTANCES as usize / 3 {
        return Err(ProbeError::Disturbed);
    }
    // A hit's time includes the bus, which the transfer from the platter overlaps.
    let besides_ms = overhead_ms.max(profile.transfer_ms(BLOCK_BYTES));
    let seek = |routes: &[Route]| {
        let (least_ms, next_ms) = two_quickest_ms(routes);
        let time_ms = if agree(routes, ROUGHLY) { least_ms } else { next_ms };
        time_ms.is_finite().then(|| (routes[0].from, routes[0].to, (time_ms - besides_ms).max(0.0)))
    };
    Ok(Seeks(routes.chunks(ROUTES_PER_DISTANCE).filter_map(seek).collect()))
}

fn two_quickest_ms(routes: &[Route]) -> (f64, f64) {
    let mut times_ms: Vec<f64> = routes.iter().map(|route| route.quickest_ms).collect();
    times_ms.sort_by(f64::total_cmp);
    (times_ms[0], times_ms[1])
}

/// Whether the two quickest routes of one distance bear each other out.
fn agree(routes: &[Route], share: f64) -> bool {
    let (least_ms, next_ms) = two_quickest_ms(routes);
    next_ms - least_ms < AGREEMENT_MS.max(share * least_ms)
}

/// Distances grow with the cube of their rank, since the curve bends most at its start.
fn choose_routes(session: &mut Session, profile: &Profile) -> Vec<Route> {
    let (stroke, last_block) = (profile.cylinders() - 1, session.subject.size() / BLOCK_BYTES - 1);
    let offset = |cylinder: u64| {
        let (mut cylinders_left, mut sectors) = (cylinder, 0);
        for zone in &profile.zones {
            let crossed = zone.cylinders.min(cylinders_left);
            (cylinders_left, sectors) =
                (cylinders_left - crossed, sectors + crossed * u64::from(zone.sectors));
        }
        (sectors * u64::from(profile.sector_bytes) / BLOCK_BYTES).min(last_block) * BLOCK_BYTES
    };
    let mut routes = Vec::new();
    for rank in 0..DISTANCES {
        let share = (f64::from(rank) / f64::from(DISTANCES - 1)).powi(3) * (1.0 - MARGIN);
        // The tracks' true edges are not known, so it takes two to be sure of crossing one.
        let distance = ((share * stroke as f64) as u64).max(2).min(stroke);
        for _ in 0..ROUTES_PER_DISTANCE {
            let to = session.random.random_range(0..=stroke - distance);
            routes.push(Route {
                from: offset(to + distance),
                to: offset(to),
                quickest_ms: f64::INFINITY,
                passed_ms: None,
                seen_ms: None,
            });
        }
    }
    routes
}

impl Seeks {
    pub fn shortest_ms(&self) -> f64 {
        self.0.iter().map(|seek| seek.2).fold(f64::INFINITY, f64::min)
    }

    /// A rising curve in `profile`'s cylinders, carried on to its full stroke.
    pub fn curve(&self, profile: &Profile) -> Vec<(f64, f64)> {
        let geometry = Geometry::new(profile);
        let cylinder = |offset: u64| geometry.place(offset / u64::from(profile.sector_bytes)).cylinder;
        let mut curve = vec![(1.0, self.shortest_ms())];
        for (index, &(from, to, _)) in self.0.iter().enumerate().skip(1) {
            // No seek takes longer than a farther one: what seems to was disturbed.
            let time_ms = self.0[index..].iter().map(|seek| seek.2).fold(f64::INFINITY, f64::min);
            let distance = (cylinder(from) - cylinder(to)) as f64;
            if distance > curve[curve.len() - 1].0 {
                curve.push((distance, time_ms));
            }
        }
        let stroke = (profile.cylinders() - 1) as f64;
        if let [.., (near, near_ms), (far, far_ms)] = curve[..]
            && far < stroke
        {
            curve.push((stroke, far_ms + (far_ms - near_ms) * (stroke - far) / (far - near)));
        }
        curve.into_iter().map(|(distance, time_ms)| (distance, rounded(time_ms))).collect()
    }
}
