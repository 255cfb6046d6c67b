//! Disparities from a rectified stereo pair, written to disparity.png. Without arguments it makes up a scene.
//!
//!     cargo run --release --bin stereo [LEFT RIGHT [DISPARITIES]]

use image::{GrayImage, Luma, Rgb, RgbImage};
use mrflp::ndarray::Array3;
use mrflp::{Costs, GridWeights, ModelBuilder, Settings};

/// A textured square that floats in front of a textured wall.
fn scene() -> [RgbImage; 2] {
    let texture = |x: u32, y: u32| {
        Rgb([1, 2, 3]
            .map(|channel| ((x * 7919 + y * 104_729 + channel).wrapping_mul(x + 31 * y + 7) >> 5) as u8))
    };
    let in_square = |x: u32, y: u32| (50..110).contains(&x) && (30..90).contains(&y);
    [0, 1].map(|view| {
        RgbImage::from_fn(160, 120, |x, y| {
            if in_square(x + 9 * view, y) { texture(x + 9 * view, y + 500) } else { texture(x + 3 * view, y) }
        })
    })
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [left, right] = match &std::env::args().collect::<Vec<_>>()[1..] {
        [] => scene(),
        [left, right, ..] => [image::open(left)?.to_rgb8(), image::open(right)?.to_rgb8()],
        _ => return Err("give a left and a right image".into()),
    };
    let ((width, height), disparities) = (left.dimensions(), mrflp_examples::argument(3, 16)?);
    if right.dimensions() != (width, height) {
        return Err("the images differ in size".into());
    }

    let start = std::time::Instant::now();
    let mismatch = |(y, x, d): (usize, usize, usize)| {
        let Some(shifted) = x.checked_sub(d) else { return 60.0 };
        let channels = left[(x as u32, y as u32)].0.into_iter().zip(right[(shifted as u32, y as u32)].0);
        channels.map(|(a, b)| f64::from(a.abs_diff(b))).sum::<f64>().min(60.0)
    };
    let mut builder = ModelBuilder::grid(
        Array3::from_shape_fn((height as usize, width as usize, disparities), mismatch).view(),
    )?;
    builder.add_grid_edges(Costs::POTTS, GridWeights::Uniform(30.0))?;
    let solution = mrflp::solve(&builder.build()?, &Settings::default())?;
    println!(
        "energy {}, at least {}, in {:.3} s",
        solution.energy(),
        solution.energy_lower_bound(),
        start.elapsed().as_secs_f64()
    );

    let labels = solution.labels().ok_or("no labelling was found")?;
    let shade =
        |x: u32, y: u32| Luma([(labels[(y * width + x) as usize] * 255 / (disparities - 1).max(1)) as u8]);
    Ok(GrayImage::from_fn(width, height, shade).save("disparity.png")?)
}
