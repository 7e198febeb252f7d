//! Taking calls on the control socket.

mod answer;

use std::{fs, os::unix::fs::PermissionsExt, sync::Arc};

use anyhow::{Context, Result};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{UnixListener, UnixStream},
};

pub(crate) use self::answer::Desk;
use self::answer::{Reply, Rest};
use super::accept;
use crate::{
    base::{limits, pipe},
    calls::{Answer, with_socket},
    home::Home,
};

/// Calls at once. More wait to be accepted.
const CALLS: usize = 256;

/// The caller holds the home's lock, so a socket that is there is a dead node's.
pub(crate) fn bind(home: &Home) -> Result<UnixListener> {
    let bound = with_socket(home, |path| {
        drop(fs::remove_file(path));
        let listener = UnixListener::bind(path)?;
        fs::set_permissions(path, fs::Permissions::from_mode(0o600)).map(|()| listener)
    });
    bound.with_context(|| format!("cannot make the control socket in {}", home.data("").display()))
}

pub(crate) async fn serve(listener: UnixListener, desk: Arc<Desk>) -> Result<()> {
    let attend = |(connection, _)| {
        let desk = desk.clone();
        async move {
            if let Err(error) = attend(connection, &desk).await {
                tracing::debug!("a control call: {error:#}");
            }
        }
    };
    accept::serve(CALLS, || listener.accept(), attend).await
}

async fn attend(mut connection: UnixStream, desk: &Arc<Desk>) -> Result<()> {
    let mut line = Vec::new();
    let mut reader = BufReader::new((&mut connection).take(limits::CALL_BYTES));
    tokio::time::timeout(limits::PATIENCE, reader.read_until(b'\n', &mut line)).await??;
    // An edit made a moment ago holds for this very call.
    let warnings = desk.reloader.reload().await;
    let reply = match serde_json::from_slice(&line) {
        Ok(call) => desk.answer(call).await,
        Err(_) => {
            Err(anyhow::anyhow!("the running node does not know this command; restart it after an upgrade"))
        }
    };
    let (result, rest) = match reply {
        Ok(Reply(value, rest)) => (Ok(value), rest),
        Err(error) => (Err(format!("{error:#}")), Rest::None),
    };
    if matches!(rest, Rest::Repair) {
        // The caller's next call must not reach the node as it is before the repair.
        with_socket(&desk.home, |path| fs::remove_file(path))?;
    }
    let mut line = serde_json::to_vec(&Answer { result, warnings })?;
    line.push(b'\n');
    let told = connection.write_all(&line).await;
    match rest {
        Rest::None => {}
        Rest::Bytes(bytes) => connection.write_all(&bytes).await?,
        Rest::Nar(nar) => {
            let mut chunks = pipe::produce(|sink| nar.write(sink));
            while let Some(chunk) = chunks.recv().await {
                connection.write_all(&chunk?).await?;
            }
        }
        Rest::Repair => desk.repair.notify_one(),
    }
    Ok(told?)
}
