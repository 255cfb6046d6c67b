//! Runs that go on from a solution after some unary costs have changed. The checker repeats every claim from the points.

use crate::checked::{Run, solve};
use fastrand::Rng;
use mrf_core::{Costs, GridWeights, Model, ModelBuilder};
use ndarray::{Array2, Array3};
use solvers::{Settings, Solution, Status};

const SHAPE: [usize; 2] = [71, 90];

#[derive(Clone, Copy, Debug)]
enum Layout {
    Grid(usize),
    Masked,
    List,
}

/// Noisy blocks of labels under edges of different weights. Costs are multiples of `unit`.
fn image(layout: Layout, labels: usize, costs: Costs<'_>, unit: f64, weight: f64) -> Model {
    let (rng, [height, width]) = (&mut Rng::with_seed(labels as u64), SHAPE);
    let unaries = Array3::from_shape_fn([height, width, labels], |(y, x, label)| {
        unit * f64::from(rng.u8(..12) + if (y / 24 + x / 31) % labels == label { 0 } else { 9 })
    });
    let mask =
        Array2::from_shape_fn(SHAPE, |(y, x)| !matches!(layout, Layout::Masked) || (x + 2 * y) % 37 > 0);
    let mut builder = ModelBuilder::masked_grid(unaries.view(), mask.view()).unwrap();
    if let Layout::List = layout {
        for variable in 0..(height - 1) * width - 2 {
            for other in [variable + 1, variable + width + rng.usize(..2)] {
                builder
                    .add_factor(&[variable, other], unit * (weight + f64::from(rng.u8(..3))), costs)
                    .unwrap();
            }
        }
        for variable in (height - 1) * width - 2..height * width - 1 {
            builder.add_factor(&[variable, variable + 1], unit * weight, costs).unwrap();
        }
    } else {
        let neighbours = if let Layout::Grid(neighbours) = layout { neighbours } else { 4 };
        builder.add_grid_neighbours(neighbours, costs, GridWeights::Uniform(unit * weight)).unwrap();
    }
    builder.build().unwrap()
}

/// A short stroke that pins a label, favours one, makes the others huge, or is wiped out again.
fn edited(model: &Model, first: &Model, rng: &mut Rng, unit: f64) -> Model {
    let (mut model, labels) = (model.clone(), model.label_count(0));
    let (start, label, others) = (
        rng.usize(..20) * 293,
        rng.usize(..labels),
        [f64::INFINITY, 25.0 * unit, 1e20, f64::NAN][rng.usize(..4)],
    );
    for variable in (0..8).map(|step| start + step * (1 + SHAPE[1] * (start % 2))) {
        let mut costs = first.unaries()[first.label_range(variable)].to_vec();
        (0..labels).filter(|&own| own != label && !others.is_nan()).for_each(|own| costs[own] += others);
        model.set_unary(variable, &costs).unwrap();
    }
    model
}

fn assert_agrees(model: &Model, warm: &Solution, cold: &Solution, case: &str) {
    assert_eq!(
        (warm.status(), model.energy(warm.labels().unwrap()).unwrap()),
        (Status::Converged, warm.energy()),
        "{case}"
    );
    assert!(
        warm.lower_bound() <= cold.lp_upper_bound() && cold.lower_bound() <= warm.lp_upper_bound(),
        "{case}"
    );
    if model.label_count(0) == 2 {
        assert!(
            warm.labels_optimal() && (warm.energy() - cold.energy()).abs() <= 1e-12 * cold.energy(),
            "{case}"
        );
    }
}

#[test]
fn a_row_of_edits_keeps_true_bounds_and_mostly_stays_local() {
    let (rng, settings) = (&mut Rng::with_seed(0), Settings::default().gap(1e-3));
    let kinds = [(2, Costs::POTTS), (5, Costs::POTTS), (6, Costs::Linear { truncation: 2.0 })];
    for layout in [Layout::Grid(4), Layout::Grid(8), Layout::Masked, Layout::List] {
        for ((labels, costs), unit) in kinds.into_iter().flat_map(|kind| [(kind, 1.0), (kind, 0.37)]) {
            let first = image(layout, labels, costs, unit, 4.0);
            let (mut model, mut earlier, mut local) = (first.clone(), solve(&first, &settings).unwrap(), 0);
            for edit in 0..6 {
                model = edited(&model, &first, rng, unit);
                let (case, warm) = (
                    format!("{layout:?} {labels} {unit} {edit}"),
                    Run::new(&model, &settings).resume(&earlier).solve().unwrap(),
                );
                assert_agrees(&model, &warm, &solvers::solve(&model, &settings).unwrap(), &case);
                local += usize::from(warm.engines() == ["edit"]);
                earlier = warm;
            }
            assert!(local >= 2, "{layout:?} {labels} {unit}: {local}");
        }
    }
}

#[test]
fn a_flow_that_must_go_far_grows_its_region_or_hands_over() {
    let (rng, settings, mut most_regions) = (&mut Rng::with_seed(1), Settings::default(), 0);
    for weight in [20.0, 45.0, 80.0, 200.0] {
        let first = image(Layout::Grid(4), 2, Costs::POTTS, 1.0, weight);
        let earlier = solve(&first, &settings).unwrap();
        for _ in 0..12 {
            let model = edited(&first, &first, rng, 1.0);
            let warm = Run::new(&model, &settings).resume(&earlier).solve().unwrap();
            assert_agrees(&model, &warm, &solvers::solve(&model, &settings).unwrap(), &weight.to_string());
            most_regions = most_regions.max(if warm.engines() == ["edit"] { warm.iterations() } else { 0 });
        }
    }
    assert!(most_regions > 1);
}

#[test]
fn a_fractional_point_is_carried_on() {
    let (rng, settings) = (&mut Rng::with_seed(2), Settings::default());
    // In one corner, repelling triangles make the relaxation loose.
    let mut builder = ModelBuilder::from(image(Layout::List, 3, Costs::POTTS, 1.0, 4.0));
    for corner in (0..10).map(|at| 6_000 + 8 * at) {
        for scope in [[0, 2], [2, 4], [0, 4]] {
            builder.add_factor(&scope.map(|own| corner + own), -60.0, Costs::POTTS).unwrap();
        }
        [0, 2, 4].iter().for_each(|own| builder.add_unary(corner + own, &[0.0, 0.0, 500.0]).unwrap());
    }
    let first = builder.build().unwrap();
    let (earlier, mut local) = (solve(&first, &settings).unwrap(), 0);
    for _ in 0..6 {
        let model = edited(&first, &first, rng, 1.0);
        let warm = Run::new(&model, &settings).resume(&earlier).solve().unwrap();
        assert_agrees(&model, &warm, &solvers::solve(&model, &settings).unwrap(), "loose");
        local += usize::from(warm.engines() == ["edit"] && warm.lp_upper_bound() < warm.energy() - 100.0);
    }
    assert!(local > 0);
}

#[test]
fn only_other_unary_costs_are_an_edit() {
    let settings = Settings::default();
    for (layout, labels) in [(Layout::Grid(4), 2), (Layout::Grid(4), 4), (Layout::List, 2), (Layout::List, 4)]
    {
        let earlier = solve(&image(layout, labels, Costs::POTTS, 1.0, 4.0), &settings).unwrap();
        let dearer = Costs::Potts { equal: 0.0, unequal: 2.0 };
        for (costs, weight, constant, is_edit) in [
            (Costs::POTTS, 4.0, 0.0, true),
            (Costs::POTTS, 3.0, 0.0, false),
            (dearer, 4.0, 0.0, false),
            (Costs::POTTS, 4.0, -5.0, false),
        ] {
            let mut builder = ModelBuilder::from(image(layout, labels, costs, 1.0, weight));
            builder.add_factor(&[], 1.0, Costs::Table { shape: &[], values: &[constant] }).unwrap();
            let mut model = builder.build().unwrap();
            model.observe(100, 1).unwrap();
            let warm = Run::new(&model, &settings).resume(&earlier).solve().unwrap();
            assert_agrees(&model, &warm, &solvers::solve(&model, &settings).unwrap(), "other costs");
            assert_eq!(warm.engines().contains(&"edit"), is_edit, "{layout:?} {labels} {weight} {constant}");
            model.observe(100, 0).unwrap();
            assert_eq!(
                Run::new(&model, &settings).resume(&earlier).solve().unwrap().status(),
                Status::Infeasible
            );
        }
    }
}
