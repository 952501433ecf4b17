//! The README's chart.

use plotters::prelude::*;

use crate::{
    adaptive::{ADAPTIVE, Contender, OTHERS},
    queues::Stack,
    scenario::{Boxed, Scenario},
};

const LOADS: [f64; 12] = [0.5, 0.7, 0.8, 0.9, 1.0, 1.2, 1.5, 2.0, 3.0, 5.0, 7.0, 10.0];
const LINES: [(Contender, RGBColor); 4] = [
    (("QueueLayer::adaptive()", ADAPTIVE.1), RGBColor(0, 114, 178)),
    (("QueueLayer::new(64, 1000): too high", OTHERS[2].1), RGBColor(0, 158, 115)),
    (
        ("tower: load shed + limit of 8", |inner| tower(Stack::Shedding, inner)),
        RGBColor(110, 110, 110),
    ),
    (
        ("tower: timeout + buffer + limit of 8", |inner| tower(Stack::Buffered, inner)),
        RGBColor(213, 94, 0),
    ),
];

fn tower(stack: Stack, inner: Boxed) -> Boxed {
    stack.around(Scenario::default().kinds[0].allowed, inner)
}

pub fn draw(path: &str) -> Result<(), tower::BoxError> {
    let area = SVGBackend::new(path, (760, 400)).into_drawing_area();
    area.fill(&WHITE)?;
    let loads = (0.5..10.0).log_scale().with_key_points(vec![0.5, 1.0, 2.0, 5.0, 10.0]);
    let mut chart = ChartBuilder::on(&area)
        .caption("Work delivered in time, of the most possible", ("sans-serif", 20))
        .margin(16)
        .x_label_area_size(44)
        .y_label_area_size(52)
        .build_cartesian_2d(loads, 0.0..104.0)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .y_labels(6)
        .label_style(("sans-serif", 16))
        .x_desc("Offered load, as a multiple of capacity (8 shared cores, log-normal work)")
        .x_label_formatter(&|load| format!("{load}x"))
        .y_label_formatter(&|goodput| format!("{goodput}%"))
        .draw()?;
    for ((name, limit), colour) in LINES {
        let points =
            LOADS.map(|load| (load, Scenario { load, ..Scenario::default() }.run(limit).goodput));
        let line = chart.draw_series(LineSeries::new(points, colour.stroke_width(3)))?;
        line.label(name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], colour.stroke_width(3)));
    }
    let mut legend = chart.configure_series_labels();
    legend.position(SeriesLabelPosition::LowerLeft).label_font(("sans-serif", 16)).draw()?;
    area.present()?;
    println!("\nDrew docs/overload.svg");
    Ok(())
}
