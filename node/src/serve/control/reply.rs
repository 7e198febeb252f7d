//! Running a call's work. Each way to do so takes only work that gives the reply that the call names.

use anyhow::Result;
use futures::TryFutureExt;
use serde_json::value::RawValue;

use crate::{calls::Call, nars::Nar};

/// A line of JSON, and what happens after it.
pub(super) struct Reply(pub Box<RawValue>, pub Rest);

pub(super) enum Rest {
    None,
    Bytes(Vec<u8>),
    Nar(Box<Nar>),
    Repair,
    Restart,
}

pub(super) async fn after<C: Call, F>(call: C, work: impl FnOnce(C) -> F) -> Result<Reply>
where
    F: Future<Output = Result<C::Reply>>,
{
    with_rest(call, |call| work(call).map_ok(|reply| (reply, Rest::None))).await
}

/// For a call that does not end with its line of JSON.
pub(super) async fn with_rest<C: Call, F>(call: C, work: impl FnOnce(C) -> F) -> Result<Reply>
where
    F: Future<Output = Result<(C::Reply, Rest)>>,
{
    let (reply, rest) = work(call).await?;
    Ok(Reply(serde_json::value::to_raw_value(&reply)?, rest))
}
