//! Chance, which keeps nodes that started together from staying in step.

use std::time::Duration;

use crate::base::random;

/// Whether a chance of one in `count` comes up.
pub(super) fn one_in(count: usize) -> bool {
    chance() * count as f64 <= 1.0
}

/// From a half to one and a half times a pause.
pub(crate) fn about(pause: Duration) -> Duration {
    pause.mul_f64(0.5 + chance())
}

fn chance() -> f64 {
    f64::from(random().map_or(0, u16::from_le_bytes)) / f64::from(u16::MAX)
}
