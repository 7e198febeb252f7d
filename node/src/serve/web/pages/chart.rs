//! Reproducibility over time. Sizes are SVG attributes, since the page allows no inline style.

use maud::{Markup, html};

use super::parts::{date, number, percent};
use crate::serve::web::views::Day;

const BARS: usize = 30;

/// What was compared in some days, or in one revision.
pub(super) struct Bar {
    pub label: String,
    pub reproduced: u64,
    pub differing: u64,
}

pub(super) fn chart(days: &[Day]) -> Markup {
    let sum = |days: &[Day]| Bar {
        label: date(days.first().map_or(0, |day| day.time)),
        reproduced: days.iter().map(|day| day.reproduced).sum(),
        differing: days.iter().map(|day| day.differing).sum(),
    };
    let (bars, all) =
        (Vec::from_iter(days.rchunks(days.len().div_ceil(BARS).max(1)).rev().map(sum)), sum(days));
    if all.total() == 0 {
        return html! { p.empty { "No output that two operators built in this time." } };
    }
    html! {
        (draw(&bars, &all.words(), [&all.label, "today"]))
        details {
            summary.note { "As a table" }
            table {
                thead { tr { th { "From" } th.number { "Reproduced" } th.number { "Differing" } } }
                tbody {
                    @for bar in bars.iter().rev().filter(|bar| bar.total() > 0) {
                        tr { td { (bar.label) } td.number { (number(bar.reproduced)) } td.number { (number(bar.differing)) } }
                    }
                }
            }
        }
    }
}

/// `ends` stand below the first bar and the last.
pub(super) fn draw(bars: &[Bar], caption: &str, ends: [&str; 2]) -> Markup {
    let top = bars.iter().map(Bar::total).max().unwrap_or(0);
    let height = |outputs: u64| outputs as f64 * 100.0 / top.max(1) as f64;
    html! {
        p.legend { span.key.reproduced { "Reproduced" } span.key.differing { "Differing" } span { (caption) } }
        div.chart {
            div.scale aria-hidden="true" { span { (number(top)) } span { "0" } }
            svg role="img" aria-label=(caption) viewBox={ "0 0 " (bars.len() * 10) " 100" } preserveAspectRatio="none" {
                @for (index, bar) in bars.iter().enumerate().filter(|(_, bar)| bar.total() > 0) {
                    g {
                        title { (bar.label) ": " (bar.words()) }
                        @for (class, outputs, upto) in [("reproduced", bar.reproduced, bar.reproduced), ("differing", bar.differing, bar.total())] {
                            rect class=(class) x=(index * 10 + 1) width="8" y=(format!("{:.2}", 100.0 - height(upto))) height=(format!("{:.2}", height(outputs))) {}
                        }
                    }
                }
            }
            div.dates aria-hidden="true" { span { (ends[0]) } span { (ends[1]) } }
        }
    }
}

impl Bar {
    pub(super) fn total(&self) -> u64 {
        self.reproduced + self.differing
    }

    pub(super) fn words(&self) -> String {
        let share = percent(self.reproduced, self.total());
        format!("{} of {} reproduced ({share})", number(self.reproduced), number(self.total()))
    }
}
