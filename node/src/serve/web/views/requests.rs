//! This node's own requests.

use attest_protocol::log::Hash;
use serde::Serialize;

use super::Page;
use crate::{
    requests::{BuilderProgress, RequestState},
    serve::web::{Refusal, Web, params::Params},
};

#[derive(Serialize)]
pub(in crate::serve::web) struct Request {
    pub id: Hash,
    pub state: RequestState,
    pub targets: Vec<String>,
    pub total: usize,
    pub made: u64,
    pub expires: u64,
    pub absent: Vec<String>,
    pub builders: Vec<Worker>,
}

#[derive(Serialize)]
pub(in crate::serve::web) struct Worker {
    pub name: String,
    pub attested: usize,
    pub doing: String,
    /// Why it did not attest something.
    pub reason: Option<String>,
}

impl Web {
    /// The open ones, oldest first.
    pub(in crate::serve::web) fn requests(&self, params: &Params) -> Result<Page<Request>, Refusal> {
        let (ids, after) = (self.parts.requests.ids(false), params.after::<Hash>()?);
        let start = ids.iter().position(|id| Some(*id) == after).map_or(0, |at| at + 1);
        let Page { items, next } = Page::cut(ids.into_iter().skip(start), params.limit(), Hash::to_string);
        let worker = |it: &BuilderProgress| Worker {
            name: it.key.name().to_owned(),
            attested: it.attested,
            doing: it.state().to_owned(),
            reason: it.setbacks.first().map(|setback| setback.reason.clone()),
        };
        let items = items.into_iter().filter_map(|id| self.parts.requests.report_of(id)).map(|it| Request {
            builders: it.builders.iter().map(worker).collect(),
            id: it.id,
            state: it.state,
            targets: it.targets,
            total: it.total,
            made: it.made,
            expires: it.expires,
            absent: it.absent,
        });
        Ok(Page { items: items.collect(), next })
    }
}
