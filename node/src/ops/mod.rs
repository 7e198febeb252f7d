//! Running a node for real.

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::control::Desk;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Call {}

/// Starts the background tasks.
pub(crate) fn start(_desk: &Arc<Desk>) {}

pub(crate) async fn answer(_desk: &Arc<Desk>, call: Call) -> Result<serde_json::Value> {
    match call {}
}
