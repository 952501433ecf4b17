//! Time per request, beside the tower layers that know nothing of deadlines.
//!
//! `cargo bench --bench overhead [FILTER]` ends with a line `ratio NAME VALUE` for each case.

mod batch;
mod eager;
mod floor;
mod harness;
mod layers;
mod loopback;
mod scale;

fn main() {
    let mut harness = harness::Harness::new();
    layers::compare(&mut harness);
    batch::compare(&mut harness);
    loopback::compare(&mut harness);
    if harness.wants("batch-idle") {
        eager::report();
    }
    scale::measure(&harness);
    // Last, since a recorder cannot be removed again.
    layers::compare_with_recorder(&mut harness);
    harness.report();
}
