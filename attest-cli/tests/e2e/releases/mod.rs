//! What earlier releases made, and how they behave, still works with this one.

mod latest;
mod stored;
