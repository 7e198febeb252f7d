//! Reproducibility over time. Sizes are SVG attributes, since the page allows no inline style.

use maud::{Markup, html};

use super::parts::{date, number, percent};
use crate::serve::web::views::Day;

const BARS: usize = 30;

pub(super) fn chart(days: &[Day]) -> Markup {
    let sum = |days: &[Day]| Day {
        time: days.first().map_or(0, |day| day.time),
        reproduced: days.iter().map(|day| day.reproduced).sum(),
        differing: days.iter().map(|day| day.differing).sum(),
    };
    let bars: Vec<Day> = days.rchunks(days.len().div_ceil(BARS).max(1)).rev().map(sum).collect();
    let (all, total) = (sum(days), |day: &Day| day.reproduced + day.differing);
    let Some(top) = bars.iter().map(total).max().filter(|top| *top > 0) else {
        return html! { p.empty { "No output that two operators built in this time." } };
    };
    let height = |outputs: u64| outputs as f64 * 100.0 / top as f64;
    let words = |day: &Day| {
        let share = percent(day.reproduced, total(day));
        format!("{} of {} reproduced ({share})", number(day.reproduced), number(total(day)))
    };
    html! {
        p.legend {
            span.key.reproduced { "Reproduced" } span.key.differing { "Differing" } span { (words(&all)) }
        }
        div.chart {
            div.scale aria-hidden="true" { span { (number(top)) } span { "0" } }
            svg role="img" aria-label=(words(&all)) viewBox={ "0 0 " (bars.len() * 10) " 100" } preserveAspectRatio="none" {
                @for (index, bar) in bars.iter().enumerate().filter(|(_, bar)| total(bar) > 0) {
                    g {
                        title { (date(bar.time)) ": " (words(bar)) }
                        @for (class, outputs, upto) in [("reproduced", bar.reproduced, bar.reproduced), ("differing", bar.differing, total(bar))] {
                            rect class=(class) x=(index * 10 + 1) width="8"
                                y=(format!("{:.2}", 100.0 - height(upto))) height=(format!("{:.2}", height(outputs))) {}
                        }
                    }
                }
            }
            div.dates aria-hidden="true" { span { (date(all.time)) } span { "today" } }
        }
        details {
            summary.note { "As a table" }
            table {
                thead { tr { th { "From" } th.number { "Reproduced" } th.number { "Differing" } } }
                tbody {
                    @for bar in bars.iter().rev().filter(|bar| total(bar) > 0) {
                        tr { td { (date(bar.time)) } td.number { (number(bar.reproduced)) } td.number { (number(bar.differing)) } }
                    }
                }
            }
        }
    }
}
