#![doc = include_str!("../README.md")]

mod comparison;

pub use comparison::{Moment, write_comparison};

use plotters::element::DashedPathElement;
use plotters::prelude::*;
use std::error::Error;
use std::path::Path;

/// The Okabe-Ito colours and then some of Paul Tol's, which stay apart under colour blindness.
const COLOURS: [RGBColor; 13] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(0, 0, 0),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(51, 34, 136),
    RGBColor(136, 34, 85),
    RGBColor(153, 153, 51),
    RGBColor(17, 119, 51),
    RGBColor(170, 68, 153),
    RGBColor(136, 136, 136),
];

/// One line. Points that the axes cannot show are left out.
pub struct Series {
    /// Its entry in the legend, if not empty.
    pub name: String,
    /// Lines with the same number have the same colour.
    pub colour: usize,
    /// Whether it is drawn in dashes.
    pub dashed: bool,
    /// x and y.
    pub points: Vec<(f64, f64)>,
}

/// One pair of axes.
#[derive(Default)]
pub struct Panel {
    /// What stands above it.
    pub title: String,
    /// What stands below the x axis.
    pub x_label: &'static str,
    /// What stands beside the y axis.
    pub y_label: &'static str,
    /// Whether the x axis is logarithmic.
    pub log_x: bool,
    /// Whether the y axis is.
    pub log_y: bool,
    /// The part of the y axis to show; all of the data if `None`.
    pub y_range: Option<(f64, f64)>,
    /// Its lines.
    pub series: Vec<Series>,
}

/// Writes panels side by side.
pub fn write(path: &Path, panels: &[Panel]) -> Result<(), Box<dyn Error>> {
    let mut svg = String::new();
    {
        let root = SVGBackend::with_string(&mut svg, (560 * panels.len() as u32, 420)).into_drawing_area();
        root.fill(&WHITE)?;
        root.split_evenly((1, panels.len()))
            .iter()
            .zip(panels)
            .try_for_each(|(area, panel)| draw(area, panel))?;
        root.present()?;
    }
    Ok(mrf_io::write_atomically(path, |out| out.write_all(svg.as_bytes()))?)
}

/// Without the characters that XML has no way to write. Plotters escapes the rest.
fn writable(text: &str) -> String {
    text.chars()
        .filter(|character| !character.is_control() && !"\u{fffe}\u{ffff}".contains(*character))
        .collect()
}

fn extent(values: impl Iterator<Item = f64>, log: bool) -> std::ops::Range<f64> {
    let (low, high) = values
        .fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), value| (low.min(value), high.max(value)));
    if low > high {
        return 0.0..1.0;
    }
    let margin = (0.03 * (high - low))
        .max(if log { 0.5 * (1.1 - (high - low)) } else { 1e-6 * high.abs() })
        .max(1e-12);
    low - margin..high + margin
}

fn draw(
    area: &DrawingArea<SVGBackend<'_>, plotters::coord::Shift>,
    panel: &Panel,
) -> Result<(), Box<dyn Error>> {
    let scaled = |value: f64, log: bool| if log { value.log10() } else { value };
    let (floor, ceiling) = panel.y_range.unwrap_or((f64::NEG_INFINITY, f64::INFINITY));
    let visible = |series: &Series| -> Vec<(f64, f64)> {
        let points = series.points.iter().filter(|(_, y)| (floor..=ceiling).contains(y));
        points
            .map(|&(x, y)| (scaled(x, panel.log_x), scaled(y, panel.log_y)))
            .filter(|(x, y)| x.is_finite() && y.is_finite())
            .collect()
    };
    let lines: Vec<_> = panel.series.iter().map(visible).collect();
    let x = extent(lines.iter().flatten().map(|point| point.0), panel.log_x);
    let y = extent(lines.iter().flatten().map(|point| point.1), panel.log_y);
    let ticks = |range: &std::ops::Range<f64>, log: bool| {
        if log { ((range.end - range.start) as usize + 1).min(9) } else { 6 }
    };
    let tick = |value: f64, log: bool| match format!("{value:.9e}").parse::<f64>() {
        _ if log => format!("1e{}", (value * 10.0).round() / 10.0 + 0.0),
        Ok(short) if short != 0.0 && !(1e-4..1e9).contains(&short.abs()) => format!("{short:e}"),
        short => short.unwrap_or(value).to_string(),
    };
    let title = writable(&panel.title);
    let (x_ticks, y_ticks) = (ticks(&x, panel.log_x), ticks(&y, panel.log_y));
    let mut chart = ChartBuilder::on(area)
        .caption(title, ("sans-serif", 19))
        .margin(12)
        .x_label_area_size(42)
        .y_label_area_size(78)
        .build_cartesian_2d(x, y)?;
    chart
        .configure_mesh()
        .x_desc(panel.x_label)
        .y_desc(panel.y_label)
        .x_labels(x_ticks)
        .y_labels(y_ticks)
        .x_label_formatter(&|&x| tick(x, panel.log_x))
        .y_label_formatter(&|&y| tick(y, panel.log_y))
        .label_style(("sans-serif", 15))
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.1))
        .draw()?;
    for (series, points) in panel.series.iter().zip(lines) {
        let style = COLOURS[series.colour % COLOURS.len()].stroke_width(2);
        if let [point] = points[..] {
            chart.draw_series([Circle::new(point, 3, style)])?;
        }
        let drawn = if series.dashed {
            chart.draw_series(DashedLineSeries::new(points, 6, 4, style))?
        } else {
            chart.draw_series(LineSeries::new(points, style))?
        };
        if !series.name.is_empty() {
            let (dash, gap) = if series.dashed { (6, 4) } else { (20, 0) };
            drawn
                .label(writable(&series.name))
                .legend(move |(x, y)| DashedPathElement::new([(x, y), (x + 20, y)], dash, gap, style));
        }
    }
    let corner = if panel.log_y { SeriesLabelPosition::LowerLeft } else { SeriesLabelPosition::LowerRight };
    chart
        .configure_series_labels()
        .position(corner)
        .label_font(("sans-serif", 15))
        .background_style(WHITE.mix(0.85))
        .draw()?;
    Ok(())
}
