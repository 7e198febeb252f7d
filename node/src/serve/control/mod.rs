//! Taking calls on the control socket.

mod answer;
mod reply;
mod rights;
mod sockets;

use std::{fs, sync::Arc};

use anyhow::Result;
use futures::future::try_join_all;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{UnixListener, UnixStream},
    sync::Notify,
};

use self::reply::{Reply, Rest};
pub(crate) use self::{answer::Answerer, sockets::bind};
use super::{accept, reload::Reloader};
use crate::{
    base::{limits, pipe},
    calls::{Answer, AnyCall, Role, with_socket},
    home::Home,
};

/// Calls at once on a socket. More wait to be accepted, so other users cannot crowd the owner out.
fn room(role: Role) -> usize {
    if role == Role::Owner { 256 } else { 16 }
}

pub(crate) struct Control {
    pub home: Home,
    pub reloader: Arc<Reloader>,
    pub answerer: Arc<Answerer>,
    /// Tells the node to close its database, repair it and start again.
    pub repair: Arc<Notify>,
    /// Tells it only to start again.
    pub restart: Arc<Notify>,
}

/// Answers every call with an error, for a node that cannot take any yet.
pub(super) async fn refuse_all(
    sockets: Vec<(Role, UnixListener)>,
    reason: impl Fn() -> String,
) -> Result<()> {
    let attend = |(mut connection, _): (UnixStream, _)| {
        let answer = Answer::<()> { result: Err(reason()), warnings: Vec::new() };
        async move {
            if read_call(&mut connection).await.is_ok()
                && let Ok(line) = serde_json::to_string(&answer)
            {
                drop(send(&mut connection, format!("{line}\n").as_bytes()).await);
            }
        }
    };
    try_join_all(sockets.iter().map(|(role, socket)| accept::serve(room(*role), || socket.accept(), &attend)))
        .await
        .map(drop)
}

pub(crate) async fn serve(sockets: Vec<(Role, UnixListener)>, control: Arc<Control>) -> Result<()> {
    try_join_all(sockets.into_iter().map(|(role, socket)| serve_one(role, socket, control.clone())))
        .await
        .map(drop)
}

async fn serve_one(role: Role, socket: UnixListener, control: Arc<Control>) -> Result<()> {
    let attend = |(connection, _)| {
        let control = control.clone();
        async move {
            if let Err(error) = attend(connection, role, &control).await {
                tracing::debug!("a control call: {error:#}");
            }
        }
    };
    accept::serve(room(role), || socket.accept(), attend).await
}

async fn read_call(connection: &mut UnixStream) -> Result<Vec<u8>> {
    let (mut line, mut reader) = (Vec::new(), BufReader::new(connection.take(limits::CALL_BYTES)));
    tokio::time::timeout(limits::PATIENCE, reader.read_until(b'\n', &mut line)).await??;
    Ok(line)
}

async fn attend(mut connection: UnixStream, role: Role, control: &Control) -> Result<()> {
    let line = read_call(&mut connection).await?;
    // An edit made a moment ago holds for this very call.
    let warnings = control.reloader.reload().await;
    let reply = match AnyCall::parse(&line) {
        Some(call) => match rights::check(&call, role, &control.answerer.settings.config().users.group) {
            Ok(()) => control.answerer.answer(call).await,
            Err(refusal) => Err(refusal),
        },
        None => {
            Err(anyhow::anyhow!("the running node does not know this command; restart it after an upgrade"))
        }
    };
    let (result, rest) = match reply {
        Ok(Reply(value, rest)) => (Ok(value), rest),
        Err(error) => (Err(format!("{error:#}")), Rest::None),
    };
    if matches!(rest, Rest::Repair | Rest::Restart) {
        // The caller's next call must not reach the node as it is now.
        with_socket(&control.home, Role::Owner, |path| fs::remove_file(path))?;
    }
    let mut line = serde_json::to_vec(&Answer { result, warnings })?;
    line.push(b'\n');
    let told = send(&mut connection, &line).await;
    match rest {
        Rest::None => {}
        Rest::Bytes(bytes) => send(&mut connection, &bytes).await?,
        Rest::Nar(nar) => {
            let mut chunks = pipe::produce(|sink| nar.write(sink));
            while let Some(chunk) = chunks.recv().await {
                send(&mut connection, &chunk?).await?;
            }
        }
        Rest::Repair => control.repair.notify_one(),
        Rest::Restart => control.restart.notify_one(),
    }
    told
}

/// A caller that stops reading must not keep its place.
async fn send(connection: &mut UnixStream, bytes: &[u8]) -> Result<()> {
    for chunk in bytes.chunks(pipe::CHUNK) {
        tokio::time::timeout(limits::PATIENCE, connection.write_all(chunk)).await??;
    }
    Ok(())
}
