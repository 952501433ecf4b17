//! The README's chart.

use plotters::prelude::*;

use crate::{
    load::Work,
    queues::{Stack, steady_goodput},
};

const LOADS: [f64; 14] = [0.5, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.5, 2.0, 3.0, 4.0, 5.0, 7.0, 10.0];
const COLOURS: [RGBColor; 3] =
    [RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(110, 110, 110)];

pub fn draw(path: &str) -> Result<(), tower::BoxError> {
    let area = SVGBackend::new(path, (760, 400)).into_drawing_area();
    area.fill(&WHITE)?;
    let loads = (0.5..10.0).log_scale().with_key_points(vec![0.5, 1.0, 2.0, 5.0, 10.0]);
    let mut chart = ChartBuilder::on(&area)
        .caption("Answers within their deadline, of the most possible", ("sans-serif", 20))
        .margin(16)
        .x_label_area_size(44)
        .y_label_area_size(52)
        .build_cartesian_2d(loads, 0.0..104.0)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .y_labels(6)
        .label_style(("sans-serif", 16))
        .x_desc("Offered load, as a multiple of capacity (8 slots, log-normal work)")
        .x_label_formatter(&|load| format!("{load}x"))
        .y_label_formatter(&|goodput| format!("{goodput}%"))
        .draw()?;
    for (stack, colour) in Stack::ALL.into_iter().zip(COLOURS) {
        let points = LOADS.map(|load| (load, steady_goodput(stack, load, Work::LogNormal)));
        let line = chart.draw_series(LineSeries::new(points, colour.stroke_width(3)))?;
        line.label(stack.name())
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], colour.stroke_width(3)));
    }
    let mut legend = chart.configure_series_labels();
    legend
        .position(SeriesLabelPosition::LowerLeft)
        .label_font(("sans-serif", 16))
        .background_style(WHITE)
        .draw()?;
    area.present()?;
    println!("\nDrew docs/overload.svg");
    Ok(())
}
