//! The optimizing projection on a problem that is no Markov random field.
//!
//!     cargo run --release --bin blending
//!
//! A mill picks a mix x of three flours. Each of two bakeries must then use exactly that mix, by baking amounts
//! y of its own recipes. A rough guess at x, not even a mix, becomes a feasible plan with a true cost.

use mrflp::ndarray::array;
use opt_proj::OptimizingProjection;
use opt_proj::separable::SeparableLp;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut lp = SeparableLp::default();
    let mix = lp.add_x_block(vec![1.0, 1.5, 3.0], array![[1.0, 1.0, 1.0]], vec![1.0])?;
    // A column is a recipe's use of the flours; a negative cost is a profit.
    lp.add_y_block(
        vec![-2.0, -4.0, -3.0, 1.0],
        vec![(mix, array![[1.0, 0.5, 0.0, 0.0], [0.0, 0.5, 0.5, 0.0], [0.0, 0.0, 0.5, 1.0]])],
    )?;
    lp.add_y_block(
        vec![-1.0, -1.5, -6.0],
        vec![(mix, array![[1.0, 0.0, 0.25], [0.0, 1.0, 0.25], [0.0, 0.0, 0.5]])],
    )?;
    for mut guess in [[0.7, 0.5, 0.1], [0.3, 0.5, 0.3], [0.0, 1.2, -0.1]] {
        match lp.project(&mut guess) {
            Ok(plan) => println!("mix {guess:.2?} costs {:.3} with recipes {:.2?}", plan.value(), plan.y()),
            Err(error) => println!("mix {guess:.2?}: {error}"),
        }
    }
    Ok(())
}
