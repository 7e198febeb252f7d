//! A system of real packages.
