//! Minimum Linear Arrangement: the order of nodes with the least total of weight times distance.
//!
//! One cycle merges nodes level by level, orders the few that remain, and anneals each level on the
//! way back, so that large pieces move as one. The search runs quick cycles from nothing, then longer
//! cycles from the best so far, and ends with slow annealing of single nodes.

mod level;
mod line;

use super::graph::Graph;
use super::search::{Phase, Search, cooled};
use level::Level;
use line::{Line, Noise};
use rand::RngExt;

/// For cycles from nothing, which differ more by how they merged than by how long they annealed: many
/// short ones beat one long one.
const QUICK: Schedule = Schedule { heat: 0.1, sweeps: 10.0 };
/// The heats that a cycle from the best order draws from. Which one pays differs between graphs.
const CYCLE_HEATS: [f64; 2] = [0.4, 0.02];
/// A level has about half the nodes of the one below, so it can afford more sweeps.
const SWEEP_GROWTH_PER_LEVEL: f64 = 1.5;
/// A budget that pays for this many cycles is also large enough to melt the order and cool it again.
const AMPLE_CYCLES: u32 = 12;
/// Above 1 a node forgets its place, which lets a small graph leave a wrong fold; the second only loosens it.
const MELTING_HEATS: [f64; 2] = [2.0, 0.3];
/// Low enough to keep the order's large shape while single nodes trade places.
const POLISHING_HEAT: f64 = 0.04;
/// The first temperature over the last. A level starts well ordered, so it needs only a narrow range.
const COOLING: f64 = 20.0;
/// Enough that working out the next temperature costs little beside them.
const MOVES_PER_TEMPERATURE: usize = 64;

/// An order and its energy.
struct Arrangement {
    order: Vec<u32>,
    energy: f64,
}

/// How to anneal a level.
#[derive(Clone, Copy)]
struct Schedule {
    /// The first temperature, as a share of the energy per node.
    heat: f64,
    /// How often each node is moved, if the phase lasts.
    sweeps: f64,
}

/// What an order is for, which says how much memory its coarser levels may take.
#[derive(Clone, Copy)]
pub(crate) enum Use {
    /// It is the plan, which a command makes: up to about 150 MiB.
    Result,
    /// Another search starts from it, perhaps in a mount: up to about 20 MiB.
    Start,
}

/// The best order of `graph`'s nodes found during `phase`.
pub(crate) fn arrange(graph: &Graph, purpose: Use, search: &mut Search, phase: Phase) -> Vec<u32> {
    let cheap_edges = match purpose {
        Use::Result => 1 << 20,
        Use::Start => 1 << 17,
    };
    let finest = Level::finest(graph, cheap_edges);
    let noise = Noise::new(search);

    let starts = search.part(phase, 0.3);
    let mut best = cycle(&finest, None, QUICK, &noise, search, search.part(phase, 0.7));
    while search.progress(starts).is_some() {
        best = best.or_better(cycle(&finest, None, QUICK, &noise, search, search.part(phase, 0.5)));
        search.record(best.energy);
    }

    let cycles = search.part(phase, 0.85);
    let (mut count, sweeps) = (0, 1.5 * QUICK.sweeps);
    while search.progress(cycles).is_some_and(|progress| progress < 0.6 || count < AMPLE_CYCLES) {
        let schedule =
            Schedule { heat: cooled(CYCLE_HEATS[0], CYCLE_HEATS[1], search.random.random()), sweeps };
        let other = cycle(&finest, Some(best.order.clone()), schedule, &noise, search, cycles);
        best = best.or_better(other);
        search.record(best.energy);
        count += 1;
    }

    let melting = MELTING_HEATS.into_iter().filter(|_| count >= AMPLE_CYCLES).map(|heat| (heat, 0.5));
    for (heat, share) in melting.chain([(POLISHING_HEAT, 1.0)]) {
        let schedule = Schedule { heat, sweeps: f64::INFINITY };
        let other = anneal(&finest, best.order.clone(), schedule, &noise, search, search.part(phase, share));
        best = best.or_better(other);
        search.record(best.energy);
    }
    best.order
}

impl Arrangement {
    /// The other wins a tie, so that the search drifts across plateaus.
    fn or_better(self, other: Self) -> Self {
        if other.energy <= self.energy { other } else { self }
    }
}

/// One cycle through `level` and all coarser ones, from `start` or from nothing.
fn cycle(
    level: &Level,
    start: Option<Vec<u32>>,
    schedule: Schedule,
    noise: &Noise,
    search: &mut Search,
    phase: Phase,
) -> Arrangement {
    let coarse = if search.spent() < 1.0 { level.coarser(start.as_deref(), search) } else { None };
    let order = match coarse {
        Some(coarse) => {
            let start = start.map(|order| coarse.contract(&order));
            let longer = Schedule { sweeps: schedule.sweeps * SWEEP_GROWTH_PER_LEVEL, ..schedule };
            coarse.expand(&cycle(&coarse, start, longer, noise, search, search.part(phase, 0.6)).order)
        }
        None => start.unwrap_or_else(|| level.graph.nodes().collect()),
    };
    anneal(level, order, schedule, noise, search, phase)
}

fn anneal(
    level: &Level,
    order: Vec<u32>,
    schedule: Schedule,
    noise: &Noise,
    search: &mut Search,
    phase: Phase,
) -> Arrangement {
    let count = order.len();
    search.spend(level.graph.edge_count() + 16 * count + 64);
    let mut line = Line::new(level, order);
    let hot = schedule.heat * line.energy() / count as f64;
    let rest = search.part(phase, 1.0);
    let mut nodes = level.graph.nodes().cycle();
    let mut moves = 0.0;
    while let Some(progress) = search.progress(rest) {
        let progress = progress.max(moves / (schedule.sweeps * count as f64));
        if progress >= 1.0 {
            break;
        }
        // The last tenth goes on down to zero, where even the lightest nodes settle.
        let temperature = cooled(hot, hot / COOLING, progress) * (10.0 * (1.0 - progress)).min(1.0);
        for node in nodes.by_ref().take(count.min(MOVES_PER_TEMPERATURE)) {
            line.reseat(node, temperature, noise, search);
            moves += 1.0;
        }
    }
    Arrangement { energy: line.energy(), order: line.order().to_vec() }
}
