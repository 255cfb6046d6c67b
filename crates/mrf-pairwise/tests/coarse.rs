//! The start of block ascent on a coarser grid.

use fastrand::Rng;
use mrf_bounds::Pairwise;
use mrf_core::plumbing::Budget;
use mrf_core::{Costs, GridWeights, Model, ModelBuilder};
use mrf_pairwise::Ascent;
use ndarray::{ArrayD, Dimension};

const LABELS: usize = 5;

/// Stripes under noise that hides them from any one cell. A few cells allow one label only.
fn stripes(shape: &[usize], steps: &[&[isize]], is_masked: bool, costs: Costs<'_>, weight: f64) -> Model {
    let rng = &mut Rng::with_seed(1);
    let unaries = ArrayD::from_shape_fn([shape, &[LABELS]].concat(), |at| {
        let (&[.., y, x, label], noise) = (at.slice(), rng.f64()) else { unreachable!() };
        match label == (x / 40 + y / 50) % LABELS {
            true => noise,
            false if (x % 61, y % 67) == (0, 0) => f64::INFINITY,
            false => noise + 0.05,
        }
    });
    let mask = ArrayD::from_shape_fn(shape, |at| !is_masked || at[0] + at[1] > 60);
    let mut builder = ModelBuilder::masked_grid(unaries.view(), mask.view()).unwrap();
    let steps: Vec<Vec<isize>> = steps.iter().map(|step| step.to_vec()).collect();
    builder.add_grid_steps(&steps, costs, GridWeights::Uniform(weight)).unwrap();
    builder.build().unwrap()
}

/// The bound after two advances; `None` if a coarse start is asked for and declined.
fn bound(model: &Model, is_coarse: bool, max_memory: Option<usize>) -> Option<f64> {
    let (pairwise, budget) = (Pairwise::new(model).unwrap(), Budget::new(max_memory, || usize::MAX));
    let mut ascent = Ascent::new(&pairwise, |_| true);
    if is_coarse {
        ascent.start_coarse(&budget)?;
    }
    (0..2).for_each(|_| ascent.advance(None, &budget.stop));
    Some(ascent.bound)
}

#[test]
fn a_coarse_start_raises_the_first_bounds_on_any_grid() {
    let (four, diagonals): (&[&[isize]], &[&[isize]]) = (&[&[1, 0], &[0, 1]], &[&[1, 1], &[1, -1]]);
    let models = [
        stripes(&[131, 140], four, false, Costs::POTTS, 2.0),
        stripes(&[140, 151], four, true, Costs::POTTS, 2.0),
        stripes(&[131, 140], &[four, diagonals].concat(), false, Costs::Linear { truncation: 2.0 }, 1.0),
        stripes(&[3, 70, 80], &[&[0, 1, 0], &[0, 0, 1]], false, Costs::POTTS, 2.0),
        stripes(&[13, 20, 80], &[&[1, 0, 0], &[0, 1, 0], &[0, 0, 1]], false, Costs::POTTS, 2.0),
    ];
    for (number, model) in models.iter().enumerate() {
        let [plain, coarse] = [false, true].map(|is_coarse| bound(model, is_coarse, None).unwrap());
        assert!(coarse > plain, "{number}: {coarse} {plain}");
    }
}

#[test]
fn it_is_declined_where_it_cannot_pay_or_does_not_fit() {
    let model = |shape: &[usize], weight| stripes(shape, &[&[1, 0], &[0, 1]], false, Costs::POTTS, weight);
    assert_eq!(bound(&model(&[131, 140], 2.0), true, Some(1 << 10)), None);
    for declined in
        [model(&[131, 140], 0.05), model(&[131, 140], -2.0), model(&[40, 40], 2.0), model(&[3, 6000], 2.0)]
    {
        assert_eq!(bound(&declined, true, None), None);
    }
}
