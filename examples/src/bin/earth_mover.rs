//! One kernel crate alone: the earth mover's distance between two histograms of hues, which lie on a circle.
//!
//!     cargo run --release --bin earth_mover

use transport_lp::{Error, Transport};

fn main() -> Result<(), Error> {
    let (sunset, forest) = ([0.5, 0.3, 0.0, 0.0, 0.0, 0.2], [0.0, 0.2, 0.6, 0.2, 0.0, 0.0]);
    let steps = |from: usize, to: usize| from.abs_diff(to).min(6 - from.abs_diff(to)) as f64;
    let costs: Vec<f64> = (0..36).map(|cell| steps(cell / 6, cell % 6)).collect();
    let mut transport = Transport::default();
    println!("distance {:.3}", transport.solve(&costs, &sunset, &forest)?);
    transport.plan().for_each(|(from, to, mass)| println!("{mass:.2} from hue {from} to hue {to}"));
    Ok(())
}
