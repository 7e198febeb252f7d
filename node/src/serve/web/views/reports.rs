//! The reports on watched flakes.

use axum::http::StatusCode;
use serde::Serialize;

use crate::{
    builder::watch::{RevisionReport, WatchedFlake},
    serve::web::{Refusal, Web},
};

#[derive(Serialize)]
pub(in crate::serve::web) struct Flakes {
    pub flakes: Vec<WatchedFlake>,
}

impl Web {
    pub(in crate::serve::web) fn flakes(&self) -> Result<Flakes, Refusal> {
        Ok(Flakes { flakes: self.parts.watches.list()? })
    }

    pub(in crate::serve::web) fn report(
        &self,
        (id, number): &(String, u64),
    ) -> Result<RevisionReport, Refusal> {
        let missing =
            || Refusal(StatusCode::NOT_FOUND, "there is no such report; see the list of reports".into());
        self.parts.watches.reports.get(id, *number)?.ok_or_else(missing)
    }
}
