//! What a model's graph is made of, and whether a run should take it apart or number it anew. That decides speed alone.

use mrf_bounds::{CostRange, Split};
use mrf_core::Model;
use mrf_core::plumbing::{
    Budget, breadth_first, components, for_each_weighted, grid, is_full_grid, label_total, library,
    link_count, stored_unaries, unary,
};

/// Components are solved together while their typical costs are within this ratio, since they then fill the lanes of
/// vectors and the threads.
const LIKE_SCALES: f64 = 128.0;
/// A component's typical cost is the median range of about this many of its variables, and as many of its factors.
const SAMPLED_TERMS: u32 = 16;
/// A component counts as narrow if it has at most this many independent cycles, or this many binary digits of labellings.
const NARROW_CYCLES: u32 = 2;
const NARROW_BITS: f32 = 14.0;
/// Copying a model pays if this share of its variables or edges gets an easier way,
const LEAST_SHARE: f64 = 1.0 / 16.0;
/// or if a tree has this many variables, which an iteration might take long to cross.
const LONG_TREE: u32 = 64;
/// Smaller models are as soon solved in any order, and with any number of variables that have no factor.
const FEWEST_VARIABLES: usize = 128;
/// A numbering is poor if more than this share of the variables come before all their neighbours, beyond one for each
/// component. Sweeps then stop short at each of them, and rounding starts afresh.
const MOST_SOURCES: f64 = 1.0 / 32.0;
/// What finding the components takes for each variable.
const SURVEY_BYTES: usize = 40;
/// The bytes of the parts beside their unary costs and tables: for each variable, and for each link.
const VARIABLE_BYTES: usize = 48;
const LINK_BYTES: usize = 128;
/// The record of a part: its model, its goal and its solution.
const PART_BYTES: usize = 4096;

/// How a component is best solved, easiest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Difficulty {
    Tree,
    Narrow,
    Wide,
}

#[derive(Clone, Copy, Default)]
struct Component {
    variables: u32,
    links: u32,
    bits: f32,
}

impl Component {
    fn difficulty(&self) -> Difficulty {
        match self.links + 1 - self.variables {
            0 => Difficulty::Tree,
            cycles if cycles <= NARROW_CYCLES || self.bits <= NARROW_BITS => Difficulty::Narrow,
            _ => Difficulty::Wide,
        }
    }
}

/// What keeps components with cycles apart, beside their difficulty.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Grouping {
    /// Nothing, since a distribution has one scale: its temperature.
    Together,
    ByScale,
    /// Each is a part, and so has a proof of its own.
    Apart,
}

/// The parts of a model, from the smallest to the largest, and why they were made. `None` if it is as well left whole.
pub(crate) fn split(model: &Model, grouping: Grouping, budget: &Budget) -> Option<(Split, &'static str)> {
    let (count, links) = (model.variable_count(), link_count(model));
    (count > 1 && model.energy_limit().is_none() && model.constant().is_finite()).then_some(())?;
    // One component with a cycle has no parts, and a grid is never renumbered.
    (links < count || !is_full_grid(model)).then_some(())?;
    let survey_room = budget.try_hold(SURVEY_BYTES * count)?;
    let (component_of, components) = survey(model);
    let (groups, has_scales) = group(model, &component_of, &components, grouping);
    let mut sizes = vec![0usize; groups.iter().max()? + 1];
    components
        .iter()
        .zip(&groups)
        .for_each(|(component, &group)| sizes[group] += component.variables as usize);

    let is_cyclic = |component: &&Component| component.difficulty() != Difficulty::Tree;
    let lone = if count < FEWEST_VARIABLES {
        components.iter().filter(|component| component.variables == 1).count()
    } else {
        0
    };
    let largest = sizes[1..].iter().max()?;
    let has_long_tree =
        components.iter().any(|component| !is_cyclic(&component) && component.variables >= LONG_TREE);
    let is_listed = grid(model).is_none();
    let is_scrambled = is_listed
        && count >= FEWEST_VARIABLES
        && model.max_arity() == 2
        && has_many_sources(model, components.len());
    let weightless = model.factor_count().saturating_sub(links);
    let reason = if has_scales
        || (grouping == Grouping::Apart && components.iter().filter(is_cyclic).count() > 1)
    {
        "its components need scales or proofs of their own"
    } else if has_long_tree || (count - largest - lone) as f64 >= LEAST_SHARE * count as f64 {
        "some of its components are easier than the rest"
    } else if is_scrambled {
        "its numbering does not follow its graph"
    } else if is_listed && weightless > 0 && weightless as f64 >= LEAST_SHARE * model.factor_count() as f64 {
        "many of its factors have the weight 0"
    } else {
        return None;
    };
    drop(survey_room);
    budget.reserve(bytes(model, links) + PART_BYTES * sizes.len()).then_some(())?;

    let mut order = if is_scrambled { breadth_first(model) } else { (0..count as u32).collect() };
    let group_of = |&variable: &u32| groups[component_of[variable as usize] as usize];
    order.sort_by_key(|variable| {
        mrf_stop::count(1);
        (sizes[group_of(variable)], group_of(variable))
    });
    let lengths = order.chunk_by(|a, b| group_of(a) == group_of(b)).map(<[u32]>::len);
    let ends = lengths
        .scan(0, |end, length| {
            *end += length;
            Some(*end)
        })
        .collect();
    Some((Split::new(model, order, ends)?, reason))
}

fn bytes(model: &Model, links: usize) -> usize {
    let functions = library(model);
    let entries: usize =
        (0..functions.len() as u32).map(|id| functions.get(id).kind().parameters().len()).sum();
    let costs = stored_unaries(model)[0].len().min(label_total(model)) + entries;
    size_of::<f64>() * costs + VARIABLE_BYTES * model.variable_count() + LINK_BYTES * links
}

/// The component of each variable, and all components.
fn survey(model: &Model) -> (Vec<u32>, Vec<Component>) {
    let (component_of, count) = components(model);
    let mut components = vec![Component::default(); count];
    for (variable, &number) in component_of.iter().enumerate() {
        let component = &mut components[number as usize];
        component.variables += 1;
        if component.bits <= NARROW_BITS {
            component.bits += (model.label_count(variable) as f32).log2();
        }
    }
    match &mut components[..] {
        [only] => only.links = link_count(model) as u32,
        all => for_each_weighted(model, |scope, _, _| {
            all[component_of[scope[0] as usize] as usize].links += scope.len() as u32 - 1
        }),
    }
    (component_of, components)
}

/// The group of each component, where 0 holds the trees, and whether they come in several scales.
fn group(
    model: &Model,
    component_of: &[u32],
    components: &[Component],
    grouping: Grouping,
) -> (Vec<usize>, bool) {
    let mut cyclic: Vec<usize> =
        (0..components.len()).filter(|&number| components[number].difficulty() != Difficulty::Tree).collect();
    let scales = match grouping {
        Grouping::ByScale if cyclic.len() > 1 => typical_costs(model, component_of, components),
        _ => vec![1.0; components.len()],
    };
    cyclic.sort_by(|&a, &b| scales[a].total_cmp(&scales[b]));
    let (mut groups, mut class, mut least) = (vec![0; components.len()], 0, None);
    for number in cyclic {
        let first = *least.get_or_insert(scales[number]);
        if scales[number] > LIKE_SCALES * first || grouping == Grouping::Apart {
            (class, least) = (class + 1, Some(scales[number]));
        }
        groups[number] = 2 * class + components[number].difficulty() as usize;
    }
    (groups, grouping == Grouping::ByScale && class > 0)
}

fn typical_costs(model: &Model, component_of: &[u32], components: &[Component]) -> Vec<f64> {
    let (mut samples, mut seen) = (Vec::new(), vec![0u32; components.len()]);
    let mut offer = |variable: usize, range: &mut dyn FnMut() -> CostRange, weight: f64| {
        let number = component_of[variable] as usize;
        seen[number] += 1;
        if seen[number].is_multiple_of((components[number].variables / SAMPLED_TERMS) | 1) {
            let CostRange { least, largest } = range();
            samples.extend((largest > least).then_some((number, weight.abs() * (largest - least))));
        }
    };
    for variable in 0..model.variable_count() {
        offer(variable, &mut || CostRange::of(unary(model, variable).costs), 1.0);
    }
    let mut known = vec![None; library(model).len()];
    for_each_weighted(model, |scope, weight, function| {
        let values = || library(model).get(function as u32);
        let labels = model.label_count(scope[0] as usize);
        offer(
            scope[0] as usize,
            &mut || *known[function].get_or_insert_with(|| CostRange::of(&values().kind().values(labels))),
            weight,
        );
    });
    samples.sort_unstable_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
    let mut scales = vec![model.typical_cost(); components.len()];
    for own in samples.chunk_by(|a, b| a.0 == b.0) {
        let (number, median) = own[(own.len() - 1) / 2];
        scales[number] = median;
    }
    scales
}

fn has_many_sources(model: &Model, components: usize) -> bool {
    let mut is_source = vec![true; model.variable_count()];
    for_each_weighted(model, |scope, _, _| is_source[scope[1] as usize] = false);
    let sources = is_source.iter().filter(|&&is_source| is_source).count();
    (sources - components) as f64 > MOST_SOURCES * model.variable_count() as f64
}
