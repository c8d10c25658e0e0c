//! Minimum Linear Arrangement: the order of nodes with the least total of weight times distance.
//!
//! One cycle merges nodes level by level, orders the few that remain, and anneals each level on the
//! way back, so that large pieces move as one. The search runs quick cycles from nothing, keeps the
//! best, and then runs ever longer cycles from that.

mod level;
mod line;

use super::graph::Graph;
use super::search::{Phase, Search, cooled};
use level::Level;
use line::{Line, Noise};

/// An order and its energy.
struct Arrangement {
    order: Vec<u32>,
    energy: f64,
}

/// How one cycle anneals each level.
#[derive(Clone, Copy)]
struct Schedule {
    /// The first temperature, as a share of the energy per node.
    heat: f64,
    /// How often each node of the finest level is moved, if the phase lasts.
    sweeps: f64,
}

/// The best order of `graph`'s nodes found during `phase`.
pub(super) fn arrange(graph: &Graph, search: &mut Search, phase: Phase) -> Vec<u32> {
    let finest = Level::finest(graph);
    let mut cycles = Cycles { noise: Noise::new(search), search };
    let quick = Schedule { heat: 0.1, sweeps: 30.0 };
    let starts = cycles.search.part(phase, 0.3);
    let mut best = cycles.run(&finest, None, quick, cycles.search.part(phase, 0.7));
    while cycles.search.progress(starts).is_some() {
        let other = cycles.run(&finest, None, quick, cycles.search.part(phase, 0.5));
        if other.energy < best.energy {
            best = other;
        }
        cycles.search.record(best.energy);
    }
    let again = cycles.search.part(phase, 0.3);
    while cycles.search.progress(again).is_some() {
        let other =
            cycles.run(&finest, Some(best.order.clone()), Schedule { heat: 0.05, sweeps: 60.0 }, again);
        if other.energy <= best.energy {
            best = other;
        }
        cycles.search.record(best.energy);
    }
    let rounds = 3;
    for round in 0..rounds {
        let part = cycles.search.part(phase, 1.0 / (rounds - round) as f64);
        let heat = 0.2 * 0.5f64.powi(round);
        let other =
            cycles.anneal(&finest, best.order.clone(), Schedule { heat, sweeps: f64::INFINITY }, part);
        if other.energy <= best.energy {
            best = other;
        }
        cycles.search.record(best.energy);
    }
    best.order
}

struct Cycles<'a, 'b> {
    search: &'a mut Search<'b>,
    noise: Noise,
}

impl Cycles<'_, '_> {
    /// One cycle through `level` and all coarser ones, from `start` or from nothing.
    fn run(
        &mut self,
        level: &Level,
        start: Option<Vec<u32>>,
        schedule: Schedule,
        phase: Phase,
    ) -> Arrangement {
        let order = match level.coarser(start.as_deref(), self.search) {
            Some(coarse) => {
                let start = start.map(|order| coarse.contract(&order));
                let longer = Schedule { sweeps: schedule.sweeps * 1.2, ..schedule };
                coarse.expand(&self.run(&coarse, start, longer, self.search.part(phase, 0.6)).order)
            }
            None => start.unwrap_or_else(|| level.graph.nodes().collect()),
        };
        self.anneal(level, order, schedule, phase)
    }

    fn anneal(&mut self, level: &Level, order: Vec<u32>, schedule: Schedule, phase: Phase) -> Arrangement {
        let count = order.len();
        let mut line = Line::new(level, order);
        self.search.spend(level.graph.edge_count() + 16 * count + 64);
        let hot = schedule.heat * line.energy() / count as f64;
        let cold = hot / 30.0;
        let phase = self.search.part(phase, 1.0);
        let mut nodes = level.graph.nodes().cycle();
        let mut moves = 0;
        while let Some(progress) = self.search.progress(phase) {
            let progress = progress.max(moves as f64 / (schedule.sweeps * count as f64));
            if progress >= 1.0 || count < 2 {
                break;
            }
            let temperature = cooled(hot, cold, progress) * (10.0 * (1.0 - progress)).min(1.0);
            for node in nodes.by_ref().take(count.min(64)) {
                line.reseat(node, temperature, &self.noise, self.search);
                moves += 1;
            }
        }
        Arrangement { energy: line.energy(), order: line.order().to_vec() }
    }
}
