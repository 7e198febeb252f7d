//! Logs last, spread, and have one history.

mod catch_up;
mod crashes;
mod damage;
mod equivocation;
mod full_disk;
mod pruning;
mod restore;
mod set_aside;
