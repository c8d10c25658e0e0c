//! The four methods of Carson and Reynolds, which only ever swap two adjacent cylinders: greedily or
//! by annealing, on transition probabilities (ρ) or on visit probabilities alone (π).

use crate::layout::graph::Graph;
use crate::layout::search::{Search, cooled};

/// The first temperature, in typical rises. The paper gives none.
const HEAT: f64 = 5.0;
/// The first temperature over the last, at which a typical rise has no chance left.
const COOLING: f64 = 1000.0;
/// Enough that working out the next temperature costs little beside them.
const SWAPS_PER_TEMPERATURE: usize = 256;

/// Nodes in a row, of which `gap` names the two at `gap` and `gap + 1`.
pub(super) trait Row {
    fn order(&self) -> &[u32];
    /// The total seek distance that this row's model expects.
    fn energy(&self) -> f64;
    /// How many choices it takes to consider every gap that ever will be.
    fn pass_len(&self) -> usize;
    /// The gap to consider at the `turn`-th choice.
    fn choose(&self, turn: usize, annealing: bool, search: &mut Search) -> Option<usize>;
    fn rise(&self, gap: usize) -> f64;
    fn swap(&mut self, gap: usize);
}

/// Swaps wherever that helps, until a whole pass finds nothing. Returns the energy.
pub(super) fn greedy(row: &mut impl Row, search: &mut Search) -> f64 {
    let mut energy = row.energy();
    let (mut turn, mut last_swap) = (0, 0);
    while turn - last_swap <= row.pass_len() && search.spent() < 1.0 {
        search.record(energy);
        if let Some(rise) = consider(row, turn, None, search) {
            energy += rise;
            last_swap = turn;
        }
        turn += 1;
    }
    energy
}

/// Anneals from a temperature at which most swaps are accepted. Returns the energy.
pub(super) fn anneal(row: &mut impl Row, search: &mut Search) -> f64 {
    let gaps = row.order().len() - 1;
    let mean_square = (0..gaps).map(|gap| row.rise(gap).powi(2)).sum::<f64>() / gaps as f64;
    let hot = HEAT * mean_square.sqrt();
    let mut energy = row.energy();
    let mut turns = 0..;
    let phase = search.phase(1.0);
    while let Some(progress) = search.progress(phase) {
        search.record(energy);
        let temperature = cooled(hot, hot / COOLING, progress);
        for turn in turns.by_ref().take(SWAPS_PER_TEMPERATURE) {
            energy += consider(row, turn, Some(temperature), search).unwrap_or(0.0);
        }
    }
    energy
}

/// Considers one swap, and returns its rise if it was made.
fn consider(row: &mut impl Row, turn: usize, temperature: Option<f64>, search: &mut Search) -> Option<f64> {
    search.spend(8);
    let gap = row.choose(turn, temperature.is_some(), search)?;
    let rise = row.rise(gap);
    let accepted = rise < 0.0 || temperature.is_some_and(|temperature| rise < search.tolerance(temperature));
    accepted.then(|| row.swap(gap)).map(|()| rise)
}

/// The dependent model. It stores the sums of their equation 4.8.
pub(super) struct Transitions<'a> {
    graph: &'a Graph,
    order: Vec<u32>,
    /// For each node, the weight of its edges to the right less that of those to the left.
    pulls: Vec<f64>,
}

impl<'a> Transitions<'a> {
    pub fn new(graph: &'a Graph) -> Self {
        let pull = |node: u32| {
            let edges = graph.edges(node).iter();
            edges.map(|edge| f64::from(if edge.neighbour > node { edge.weight } else { -edge.weight })).sum()
        };
        Self { graph, order: graph.nodes().collect(), pulls: graph.nodes().map(pull).collect() }
    }

    /// The nodes on either side of `gap`, and the weight between them.
    fn pair(&self, gap: usize) -> (usize, usize, f64) {
        let (left, right) = (self.order[gap], self.order[gap + 1]);
        let edges = self.graph.edges(left);
        let found = edges.binary_search_by_key(&right, |edge| edge.neighbour);
        (left as usize, right as usize, found.map_or(0.0, |index| f64::from(edges[index].weight)))
    }
}

impl Row for Transitions<'_> {
    fn order(&self) -> &[u32] {
        &self.order
    }

    fn energy(&self) -> f64 {
        self.order.iter().enumerate().map(|(place, &node)| -self.pulls[node as usize] * place as f64).sum()
    }

    fn pass_len(&self) -> usize {
        self.order.len() - 1
    }

    fn choose(&self, turn: usize, annealing: bool, search: &mut Search) -> Option<usize> {
        Some(if annealing { search.below(self.pass_len()) } else { turn % self.pass_len() })
    }

    fn rise(&self, gap: usize) -> f64 {
        let (left, right, link) = self.pair(gap);
        self.pulls[right] - self.pulls[left] + 2.0 * link
    }

    fn swap(&mut self, gap: usize) {
        let (left, right, link) = self.pair(gap);
        self.pulls[left] -= 2.0 * link;
        self.pulls[right] += 2.0 * link;
        self.order.swap(gap, gap + 1);
    }
}

/// The independent model, in space linear in the cylinders. The requests choose the swaps: each
/// offers to move the cylinder under the head one place towards the next one wanted.
pub(super) struct Visits<'a> {
    requests: &'a [u32],
    counts: &'a [f64],
    order: Vec<u32>,
    places: Vec<usize>,
    /// For each place, the visits to all places before it.
    before: Vec<f64>,
}

impl<'a> Visits<'a> {
    /// `counts` says how often each node occurs in `requests`.
    pub fn new(requests: &'a [u32], counts: &'a [f64]) -> Self {
        let before =
            counts.iter().scan(0.0, |sum, count| Some(std::mem::replace(sum, *sum + count))).collect();
        let nodes = 0..counts.len();
        Self {
            requests,
            counts,
            order: nodes.clone().map(|node| node as u32).collect(),
            places: nodes.collect(),
            before,
        }
    }

    fn count_at(&self, place: usize) -> f64 {
        self.counts[self.order[place] as usize]
    }

    fn total(&self) -> f64 {
        self.requests.len() as f64
    }
}

impl Row for Visits<'_> {
    fn order(&self) -> &[u32] {
        &self.order
    }

    fn energy(&self) -> f64 {
        self.before.iter().map(|left| 2.0 * left * (self.total() - left) / self.total()).sum()
    }

    fn pass_len(&self) -> usize {
        self.requests.len() - 1
    }

    fn choose(&self, turn: usize, _annealing: bool, _search: &mut Search) -> Option<usize> {
        let index = turn % self.pass_len();
        let [current, next] = [index, index + 1].map(|index| self.places[self.requests[index] as usize]);
        (current.abs_diff(next) > 1).then(|| if next > current { current } else { current - 1 })
    }

    /// Their equation 5.2.
    fn rise(&self, gap: usize) -> f64 {
        let (left, right) = (self.count_at(gap), self.count_at(gap + 1));
        let after = self.total() - self.before[gap + 1] - right;
        2.0 * (left - right) * (self.before[gap] - after) / self.total()
    }

    fn swap(&mut self, gap: usize) {
        self.order.swap(gap, gap + 1);
        self.places.swap(self.order[gap] as usize, self.order[gap + 1] as usize);
        self.before[gap + 1] = self.before[gap] + self.count_at(gap);
    }
}
