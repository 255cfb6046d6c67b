//! The variables that may have to give up their slack, or their label.

use mrf_bounds::{Edit, Pairwise, members};

/// However little slack the variables have, each step away from a seed uses up this share of what an edge can cost.
const LEAST_STEP: f64 = 1.0 / 12.0;
/// Terms that differ by this share of their magnitude are tied, as far as `f64` and its flows can tell.
const NOISE: f64 = 1e-13;

/// Some of a model's variables, numbered in order.
#[derive(Debug)]
pub struct Region {
    variables: Vec<u32>,
    /// For each 64 variables: a bit for each member, and the members before them.
    words: Vec<u64>,
    before: Vec<u32>,
}

/// What a variable's other labels cost beyond this one, at least.
#[inline]
fn slack(costs: &[f64], label: usize) -> f64 {
    if let [zero, one] = *costs {
        return if label == 0 { one - zero } else { zero - one };
    }
    let others = costs.iter().enumerate().filter(|other| other.0 != label);
    others.fold(f64::INFINITY, |least, (_, &cost)| if cost < least { cost } else { least }) - costs[label]
}

/// The most that one of a variable's edges can cost.
fn heaviest_edge(pairwise: &Pairwise<'_>, variable: usize) -> f64 {
    let mut heaviest = 0f64;
    pairwise.edges().for_each_at(variable, |edge| heaviest = heaviest.max(pairwise.edges().range(edge)));
    heaviest
}

impl Region {
    /// Those of the edited variables whose term is not least at their label, or that have been given another label than this.
    pub fn first_seeds(edit: &Edit<'_>, earlier_labels: &[usize]) -> Vec<u32> {
        let mut seeds = Vec::new();
        let (moved, others): (Vec<u32>, Vec<u32>) = edit
            .changed()
            .iter()
            .partition(|&&own| edit.labels()[own as usize] != earlier_labels[own as usize]);
        edit.for_each_term(
            &others,
            |_| true,
            |variable, term| {
                let label = edit.labels()[variable];
                seeds.extend((slack(term, label) < -NOISE * term[label].abs()).then_some(variable as u32));
            },
        );
        [seeds, moved].concat()
    }

    /// Grows from each seed until the slack of the unary costs on the way makes up for so many of its heaviest edges. `None` if
    /// that takes more than `most` variables.
    pub fn around(edit: &Edit<'_>, seeds: &[u32], edges: f64, most: usize) -> Option<Self> {
        let pairwise = edit.pairwise();
        let mut words = vec![0u64; pairwise.edges().variables().div_ceil(64)];
        let mut is_new = |variable: usize| {
            let (word, bit) = (&mut words[variable / 64], 1 << (variable % 64));
            std::mem::replace(word, *word | bit) & bit == 0
        };
        // Each member, with the heaviest edge of its seed and the multiple of that which is left.
        let mut queue: Vec<(u32, f32, f32)> = Vec::new();
        for &seed in seeds.iter().filter(|&&seed| is_new(seed as usize)) {
            queue.push((seed, heaviest_edge(pairwise, seed as usize) as f32, edges as f32));
        }
        let mut next = 0;
        while let Some(&(variable, heaviest, left)) = queue.get(next) {
            (queue.len() <= most).then_some(())?;
            next += 1;
            if left > 0.0 {
                pairwise.edges().for_each_at(
                    variable as usize,
                    #[inline(always)]
                    |edge| {
                        if is_new(edge.other) {
                            let step = slack(pairwise.unary(edge.other), edit.labels()[edge.other])
                                / f64::from(heaviest);
                            queue.push((edge.other as u32, heaviest, left - step.max(LEAST_STEP) as f32));
                        }
                    },
                );
            }
        }
        let counts =
            words.iter().scan(0, |count, word| Some(std::mem::replace(count, *count + word.count_ones())));
        Some(Self { variables: members(&words), before: counts.collect(), words })
    }

    /// Its variables, in increasing order.
    pub fn variables(&self) -> &[u32] {
        &self.variables
    }

    /// A variable's place among them.
    #[inline(always)]
    pub fn number(&self, variable: usize) -> Option<usize> {
        let (bits, bit) = (self.words[variable / 64], 1u64 << (variable % 64));
        (bits & bit != 0).then(|| (self.before[variable / 64] + (bits & (bit - 1)).count_ones()) as usize)
    }
}
